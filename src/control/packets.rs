//! Frames to and from the switches.

use super::{
    Controller,
    api::{Event, Severity, SwitchState},
    io::Command,
};
use crate::{
    config::{PortId, SwitchName},
    p4rt::v1::{PacketIn, PacketOut},
    pipeline::{self, Cause, Reason, Report},
};

impl Controller {
    pub(super) fn packet_out(&mut self, switch: &SwitchName, packet: PacketOut) {
        if self.switches.get(switch).is_some_and(|switch| switch.is_connected()) {
            self.commands.push(Command::PacketOut { switch: switch.clone(), packet });
        }
    }

    pub(super) fn send(&mut self, port: &PortId, frame: Vec<u8>) {
        self.packet_out(&port.switch, pipeline::send(port.number, frame));
    }

    pub(super) fn packet_in(&mut self, switch: &SwitchName, packet: &PacketIn) {
        let (Some(report), Some(state)) = (Report::read(packet), self.switches.get(switch)) else {
            return;
        };
        let (port, frame) = (switch.port(report.port), packet.payload.as_slice());
        if report.cause == Cause::Registers {
            return self.registers_answered(&port, frame);
        }
        // Until a switch has been read, its reports would be judged on half the facts.
        if state.state == SwitchState::Disconnected || !state.has_been_read() {
            return;
        }
        if self.concerns_a_probe(&port, &report, frame) {
            return;
        }
        self.watch_traffic(&port, &report, frame);
        match report.cause {
            Cause::Drop => self.dropped(&port, &report),
            _ if !self.ports.contains_key(&port) => {}
            Cause::Learn => self.learn_reported(&port, &report, frame),
            Cause::Service => {
                if report.detail == 1 {
                    self.learn_reported(&port, &report, frame);
                }
                self.serve(&port, frame);
            }
            Cause::ProbeAnswer => self.probe_answered(&port, frame),
            Cause::Discovery => self.hello_heard(&port, &report, frame),
            Cause::RoundTrip => self.round_trip_answered(&port, &report, frame),
            Cause::Neighbour => self.neighbour_heard(&port, &report, frame),
            Cause::None | Cause::Registers | Cause::LinkProbe | Cause::Bounce | Cause::Stranger => {
            }
        }
    }

    fn dropped(&mut self, port: &PortId, report: &Report) {
        let Some(reason) = Reason::from_number(report.detail.into()) else { return };
        let severity = match reason {
            // A port of ours that the switch has not been given yet.
            Reason::Unconfigured if self.ports.contains_key(port) => return,
            Reason::Vetting | Reason::Blocked | Reason::Unbound | Reason::ReservedDestination => {
                Severity::Info
            }
            _ => Severity::Warning,
        };
        let ip = report.ip().filter(|_| reason != Reason::LldpToken);
        let from = match (report.mac.to_bits(), ip) {
            (0, None) => String::new(),
            (_, None) => format!(" from {}", report.mac),
            (_, Some(ip)) => format!(" from {} as {ip}", report.mac),
        };
        let message = format!("dropped a frame{from}: {}", reason.explain());
        let event = self.port_event(severity, "drop", port, message);
        self.emit(Event { reason: Some(reason.name().into()), ..event });

        match (reason, ip) {
            (Reason::MacOwned, _) => self.claim_mac(port, report.mac, ip),
            (Reason::IpOwned, Some(ip)) => self.claim_ip(port, ip),
            (Reason::PortFull, _) => self.age_now(port),
            _ => {}
        }
    }
}
