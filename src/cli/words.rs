//! Ports and hosts in a few words, the same in every command.

use std::{collections::BTreeSet, fmt::Display};

use crate::config::VarianceConfig;
use crate::control::{
    api::Role,
    detail::{AuthState, Closed, HostAuth, HostDetail, LinkDetail, PortDetail, Sender},
};

pub fn list(items: impl IntoIterator<Item: Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// Separated by spaces, at which a narrow table breaks them.
pub fn joined(items: impl IntoIterator<Item: Display>) -> String {
    list(items, " ")
}

pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

pub fn variance(rule: &VarianceConfig) -> String {
    let baseline =
        if rule.baseline == 0 { "learned".into() } else { format!("= {} µs²", rule.baseline) };
    format!("S = {}, B {baseline}, TV = {}%", rule.samples, rule.tolerance)
}

pub fn state(port: &PortDetail) -> Option<&'static str> {
    port.up.map(|up| if up { "up" } else { "down" })
}

pub fn link_state(link: &LinkDetail) -> &'static str {
    if link.waiting { "waiting" } else { link.state.as_str() }
}

pub fn role(port: &PortDetail) -> String {
    match &port.closed {
        Some(Closed::Operator) => "blocked by an operator".into(),
        Some(Closed::Loop { .. }) => "blocked for a loop".into(),
        Some(Closed::Penalty { .. }) => "blocked as a penalty".into(),
        None => port.role.to_string(),
    }
}

/// The VLAN of its hosts' untagged frames, then those that it carries tagged.
pub fn vlans(port: &PortDetail) -> String {
    let assigned: BTreeSet<_> = port.sessions.iter().filter_map(|session| session.vlan).collect();
    let untagged = if assigned.is_empty() { joined(port.vlan) } else { list(assigned, ",") };
    let runs = port.vlans.chunk_by(|one, next| one + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    match port.vlans.is_empty() {
        true => untagged,
        false => format!("{untagged} tagged:{}", list(runs, ",")).trim().into(),
    }
}

/// Its methods, and how its hosts stand.
pub fn auth(port: &PortDetail) -> String {
    let states = AuthState::ALL.iter().filter_map(|&state| {
        match port.sessions.iter().filter(|session| session.state == state).count() {
            0 => None,
            1 => Some(state.to_string()),
            hosts => Some(format!("{state}={hosts}")),
        }
    });
    joined([list(&port.auth, ",")].into_iter().chain(states))
}

pub fn session(session: &HostAuth) -> String {
    let parts = [
        Some(format!("{} {}", session.mac, session.state)),
        session.method.map(|method| format!("by {method}")),
        session.identity.as_ref().map(|name| format!("as {name:?}")),
        session.vlan.map(|vlan| format!("in VLAN {vlan}")),
        session.cause.as_ref().map(|cause| format!("({cause})")),
    ];
    joined(parts.into_iter().flatten())
}

pub fn port(port: &PortDetail) -> String {
    let described = port.description.as_ref().map(|text| format!(" ({text})")).unwrap_or_default();
    let labelled =
        |label: &str, text: String| (!text.is_empty()).then(|| format!("{label} {text}"));
    let facts = [
        state(port).map(String::from),
        Some(role(port)),
        (port.role != Role::Link).then(|| format!("mode {}", port.mode)),
        port.monitored.then(|| "monitored".into()),
        labelled("VLAN", vlans(port)),
        labelled("auth", auth(port)),
    ];
    format!("{}{described}: {}", port.port, list(facts.into_iter().flatten(), ", "))
}

pub fn host(host: &HostDetail) -> String {
    let addresses =
        std::iter::once(host.mac.to_string()).chain(host.ips.iter().map(ToString::to_string));
    let names = host.name.iter().chain(&host.identity).map(|name| format!("{name:?}"));
    let vlan = host.vlan.map(|vlan| format!("in VLAN {vlan}"));
    joined(addresses.chain(names).chain(vlan).chain(host.away.then(|| "(away)".into())))
}

pub fn sender(sender: Sender) -> String {
    let parts = [
        sender.mac.map(|mac| mac.to_string()),
        sender.ip.map(|ip| format!("as {ip}")),
        sender.vlan.map(|vlan| format!("in VLAN {vlan}")),
    ];
    joined(parts.into_iter().flatten())
}
