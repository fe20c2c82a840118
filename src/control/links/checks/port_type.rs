//! TopoGuard's port types. A port is `any` until a host's frame makes it `host`, or discovery makes
//! it `switch`; then traffic of the other kind is an attack. TopoGuard forgets the type when the
//! port goes down, which a host can cause. So does our profile of it; under the others only an
//! operator makes a host's port `any` again.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use super::{Check, Cx, view};
use crate::{
    config::PortId,
    control::{
        api::{CheckView, Severity, Verdict},
        links::LinkId,
    },
    pipeline::{Cause, Reason, Report},
    wire::MacAddr,
};

/// A new host's first flood may cross a link before its own switch has reported it.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct PortType {
    /// An unknown source that has come in by a link's port, and until when it may yet be learned.
    strangers: BTreeMap<PortId, (MacAddr, SystemTime)>,
}

fn is_stranger(cx: &Cx, at: &PortId, mac: MacAddr) -> bool {
    mac.is_station() && cx.hosts.is_unused_mac(mac) && cx.links.has_received(at)
}

impl Check for PortType {
    fn verdict_at_once(&self, cx: &Cx, id: &LinkId) -> Option<CheckView> {
        Some(match id.ends().into_iter().find(|end| cx.net.ports.has_had_host(end)) {
            Some(end) => view(Verdict::Fail, format!("{end} has had a host"), &[]),
            None => view(Verdict::Pass, "neither port has had a host".into(), &[]),
        })
    }

    fn reported(&mut self, cx: &mut Cx, at: &PortId, report: &Report, _: &[u8]) {
        let dropped = |reason: Reason| report.cause == Cause::Drop && report.detail == reason as u8;
        if dropped(Reason::LldpHostPort) {
            let message = format!(
                "discovery frames arrive at a host's port; if it now leads to a switch, run \
                 `secap unlock {at}`"
            );
            cx.net.env.tell(Severity::Alert, "host_port_discovery", at, message);
        } else if (report.cause == Cause::Stranger || dropped(Reason::Vetting))
            && is_stranger(cx, at, report.mac)
            && self.strangers.get(at).is_none_or(|&(_, until)| until < cx.net.env.now)
        {
            self.strangers.insert(at.clone(), (report.mac, cx.net.env.after(GRACE)));
            cx.wake_after(at, GRACE);
        }
    }

    /// It only alerts: the frame may have come from any host, so it must not cost a link.
    fn wake(&mut self, cx: &mut Cx, at: &PortId) {
        let Some((mac, _)) = self.strangers.remove(at) else { return };
        // A switch that is out of touch cannot tell us of its hosts.
        let all_known = cx.net.fabric.names().all(|name| cx.net.fabric.is_ready(&name));
        // A monitored port lets frames pass from MACs that it does not own.
        if all_known && cx.net.env.edge.enforces_everywhere() && is_stranger(cx, at, mac) {
            let message = format!("{mac} sends by this switch's link, but from no host's port");
            cx.net.env.tell(Severity::Alert, "link_port_host", at, message);
        }
    }
}
