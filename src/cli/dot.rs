//! The network in Graphviz's language. It holds names and addresses only, which need no escaping.

use crate::control::api::{HostView, LinkState, LinkView, SwitchState, SwitchView};

pub fn graph(switches: &[SwitchView], links: &[LinkView], hosts: &[HostView]) -> String {
    let mut lines = vec![
        "graph secap {".to_owned(),
        "  node [fontname=\"sans-serif\"];".into(),
        "  edge [fontname=\"sans-serif\", fontsize=10];".into(),
    ];
    for SwitchView { name, state, .. } in switches {
        let style = if *state == SwitchState::Ready { "solid" } else { "dashed" };
        lines.push(format!("  \"{name}\" [shape=box, style={style}];"));
    }
    for LinkView { a, b, state, .. } in links {
        let look = match state {
            LinkState::Verified => "color=darkgreen, penwidth=2".into(),
            LinkState::Vetting => format!("color=orange, style=dashed, label={state}"),
            LinkState::Rejected => format!("color=red, style=dashed, label={state}"),
            LinkState::Down => format!("color=gray, style=dotted, label={state}"),
        };
        lines.push(format!(
            "  \"{}\" -- \"{}\" [taillabel={}, headlabel={}, {look}];",
            a.switch, b.switch, a.number, b.number
        ));
    }
    for HostView { mac, port, ips, .. } in hosts {
        let ips: String = ips.iter().map(|ip| format!("\\n{ip}")).collect();
        lines.push(format!("  \"{mac}\" [label=\"{mac}{ips}\", fontsize=10];"));
        lines.push(format!("  \"{}\" -- \"{mac}\" [taillabel={}];", port.switch, port.number));
    }
    lines.join("\n") + "\n}"
}
