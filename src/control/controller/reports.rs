//! Routing a switch's reports to the owners that they concern.

use super::Controller;
use crate::{
    config::{PortId, SwitchName},
    control::{
        api::Severity,
        bindings::Mac,
        detail::{RecentDrop, Sender},
        events::Subject,
        fabric::Purpose,
    },
    p4rt::v1::PacketIn,
    pipeline::{self, Cause, DropReason, Reason, Registers, Report, p4::LET_PASS},
    wire::{Vlan, lldp},
};

impl Controller {
    pub(super) fn packet_in(&mut self, switch: &SwitchName, packet: &PacketIn) {
        let Some(report) = Report::read(packet) else { return };
        let (id, frame, net) =
            (&switch.port(report.port), packet.payload.as_slice(), &mut self.net);
        if report.cause == Cause::Registers {
            let answer = net.fabric.registers_answered(&mut net.env, id, &report, frame);
            return answer.into_iter().for_each(|(to, read)| self.route_registers(id, to, read));
        }
        // Until a switch has been read, its reports would be judged on half the facts.
        if !net.fabric.has_been_read(switch) {
            return;
        }
        if !net.ports.contains(id) {
            return self.unknown_port_reported(id, &report);
        }
        if (report.cause, report.detail) == (Cause::Drop, Reason::LldpHostPort as u8) {
            self.bindings.discard_doubtful_reports(net, id);
        }
        if self.links.take_report(net, self.bindings.table(), id, &report, frame) {
            return;
        }
        let vlan = pipeline::reported_vlan(packet);
        let (mac, ip) = (vlan.with(report.mac), report.ip().map(|ip| vlan.with(ip)));
        self.monitor.observe(net, self.bindings.table(), id, (&report, vlan), frame);
        match report.cause {
            Cause::Drop => self.drop_reported(id, &report, vlan),
            Cause::Learn => {
                // Two ports of a loop can learn one host before either is told of the other.
                self.suspect_loop(id, mac);
                self.bindings.learn(&mut self.net, id, mac, ip, frame);
            }
            Cause::Service if self.auth.take_frame(net, &mut self.bindings, id, frame) => {}
            Cause::Service => {
                if report.detail == 1 {
                    self.bindings.learn(net, id, mac, ip, frame);
                }
                self.dhcp.serve(net, &mut self.bindings, (id, vlan), frame);
            }
            Cause::ProbeAnswer => {
                self.bindings.probe_answered(net, id, vlan, frame);
                self.dhcp.probe_answered(net, &mut self.bindings, (id, vlan), frame);
                self.loops.probe_heard(net, &mut self.bindings, id, frame);
            }
            Cause::Neighbour => {
                let name = lldp::system_name(frame).unwrap_or_else(|| report.mac.to_string());
                net.ports.note_neighbour(&mut net.env, id, name);
            }
            // These concern the links alone.
            Cause::Discovery | Cause::RoundTrip | Cause::LinkProbe | Cause::Bounce => {}
            Cause::Stranger | Cause::Registers | Cause::None => {}
        }
    }

    /// A switch that lists its ports has no such port. One that does not may have a port that the
    /// configuration lacks, and can then only drop what arrives there.
    fn unknown_port_reported(&mut self, id: &PortId, report: &Report) {
        let ports = &self.net.ports;
        if report.cause == Cause::Drop
            && report.detail == Reason::Unconfigured as u8
            && ports.of(&id.switch).iter().all(|known| ports.is_up(known).is_none())
        {
            self.tell_drop(id, report, Vlan::NONE, DropReason::Check(Reason::Unconfigured));
        }
    }

    fn drop_reported(&mut self, id: &PortId, report: &Report, vlan: Vlan) {
        use DropReason::{Check, Storm, Unauthenticated};
        // A port of ours is unconfigured only until the switch has been given it.
        let reason = DropReason::from_number(report.detail & !LET_PASS);
        let Some(reason) = reason.filter(|&it| it != Check(Reason::Unconfigured)) else { return };
        self.tell_drop(id, report, vlan, reason);
        let (net, mac) = (&mut self.net, vlan.with(report.mac));
        match (reason, report.ip().map(|ip| vlan.with(ip))) {
            (Check(Reason::MacOwned), ip) => {
                self.bindings.claim_mac(net, id, mac, ip);
                self.suspect_loop(id, mac);
            }
            (Check(Reason::MacSpoof), ip) => {
                self.bindings.ask_to_replace_host(net, id, mac, ip);
                self.suspect_loop(id, mac);
            }
            (Check(Reason::IpSpoof | Reason::ArpSpoof), Some(ip)) => {
                self.bindings.ask_to_replace_address(net, id, mac, ip);
            }
            (Check(Reason::IpOwned), Some(ip)) => self.bindings.claim_ip(net, id, ip),
            (Check(Reason::PortFull), _) => self.bindings.age_port_now(net, id),
            (Unauthenticated, _) => self.auth.host_seen(net, &mut self.bindings, id, *mac),
            (Storm, _) => self.loops.probe_from(net, id),
            _ => {}
        }
    }

    /// A MAC that turns up at a second port may have come round a loop.
    fn suspect_loop(&mut self, id: &PortId, mac: Mac) {
        if let Some(home) = self.bindings.table().station(mac).filter(|it| it.port != *id) {
            self.loops.probe_from(&mut self.net, &home.port);
            self.loops.probe_from(&mut self.net, id);
        }
    }

    fn tell_drop(&mut self, id: &PortId, report: &Report, vlan: Vlan, reason: DropReason) {
        use Reason::{Blocked, LldpToken, ReservedDestination, Unbound, Vetting};
        let severity = match reason {
            DropReason::Check(Vetting | Blocked | Unbound | ReservedDestination) => Severity::Info,
            DropReason::Unauthenticated => Severity::Info,
            DropReason::Storm => Severity::Alert,
            _ => Severity::Warning,
        };
        let ip = report.ip().filter(|_| reason != DropReason::Check(LldpToken));
        let from = match (report.mac.to_bits(), ip) {
            (0, None) => String::new(),
            (_, None) => format!(" from {}", report.mac),
            (_, Some(ip)) => format!(" from {} as {ip}", report.mac),
        };
        let (kind, did) = match report.detail & LET_PASS {
            0 => ("drop", "dropped"),
            _ => ("would_drop", "would have dropped"),
        };
        let within = vlan.named().map(|vlan| format!(" in VLAN {vlan}")).unwrap_or_default();
        let message = format!("{did} a frame{from}{within}: {}", reason.explain());
        let sender = Sender {
            mac: Some(report.mac).filter(|mac| mac.to_bits() != 0),
            ip,
            vlan: vlan.named().map(Vlan::number),
        };
        let (time, events) = (self.net.env.now, &mut self.net.env.events);
        let let_pass = report.detail & LET_PASS != 0;
        events.note_drop(id, RecentDrop { time, reason: reason.name().into(), sender, let_pass });
        events.raise_from(time, severity, kind, Subject::Drop(id, reason), sender, message);
    }

    fn route_registers(&mut self, id: &PortId, purpose: Purpose, registers: Registers) {
        let (net, hosts) = (&mut self.net, self.bindings.table());
        match purpose {
            Purpose::Locks if net.fabric.has_locks(id) => net.ports.set_revoked(id, false),
            Purpose::Locks | Purpose::Listening => {}
            Purpose::Audit => {
                if net.fabric.finish_audit(id) {
                    net.ports.suspect_cable(id);
                }
                self.bindings.audit_locks(net, id, &registers);
            }
            Purpose::Query(query) => self.registers_read(query, id, registers),
            Purpose::Check(name) => {
                self.links.check_registers_read(net, hosts, name, id, &registers)
            }
            Purpose::LinkProbe => self.links.probe_registers_read(net, hosts, id, &registers),
        }
    }
}
