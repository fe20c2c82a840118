//! TopoGuard's port types. A port is `any` until a host's frame makes it `host`, or discovery makes
//! it `switch`; then traffic of the other kind is an attack. TopoGuard forgets the type when the
//! port goes down, which a host can cause. Here only an operator makes a host's port `any` again.

use std::time::Duration;

use super::{LinkId, vetting::check};
use crate::{
    config::{LinkCheck, PortId},
    control::{
        Controller,
        api::{Severity, Verdict},
        timers::Timer,
    },
    pipeline::{Cause, Reason, Report},
    wire::MacAddr,
};

/// A new host's first flood may cross a link before its own switch has reported it.
const GRACE: Duration = Duration::from_secs(3);

impl Controller {
    pub(super) fn check_port_types(&mut self, id: &LinkId) {
        let has_history =
            |end: &&PortId| self.ports.get(*end).is_some_and(|it| it.settings.history);
        let view = match id.ends().into_iter().find(has_history) {
            Some(end) => check(Verdict::Fail, format!("{end} has had a host"), &[]),
            None => check(Verdict::Pass, "neither port has had a host".into(), &[]),
        };
        self.record(id, LinkCheck::PortType.as_str(), view);
    }

    /// Looks at a report for traffic that does not fit its port.
    pub(super) fn watch_port_type(&mut self, at: &PortId, report: &Report) {
        if !self.defences.runs(LinkCheck::PortType) {
            return;
        }
        let dropped = |reason: Reason| report.cause == Cause::Drop && report.detail == reason as u8;
        if dropped(Reason::LldpHostPort) {
            let message = format!(
                "discovery frames arrive at a host's port; if it now leads to a switch, run \
                 `secap unlock {at}`"
            );
            self.tell_once(Severity::Alert, "host_port_discovery", at, message);
        } else if (report.cause == Cause::Stranger || dropped(Reason::Vetting))
            && self.is_stranger(report.mac)
            && self.has_received(at)
            && !self.watch.strangers.contains_key(at)
        {
            self.watch.strangers.insert(at.clone(), report.mac);
            self.set_timer(Timer::Stranger(at.clone()), GRACE);
        }
    }

    fn is_stranger(&self, mac: MacAddr) -> bool {
        mac.is_station() && self.hosts.station(mac).is_none() && !self.hosts.is_reserved_mac(mac)
    }

    /// It only alerts: the frame may have come from any host, so it must not cost a link.
    pub(in crate::control) fn stranger_due(&mut self, at: &PortId) {
        let Some(mac) = self.watch.strangers.remove(at) else { return };
        // A switch that is out of touch cannot tell us of its hosts.
        let all_known = self.switches.keys().all(|name| self.is_ready(name));
        if all_known && self.is_stranger(mac) && self.has_received(at) {
            let message = format!("{mac} sends by this switch's link, but from no host's port");
            self.tell(Severity::Alert, "link_port_host", at, message);
        }
    }
}
