//! The controller's half of `report_window.p4`: telling a switch how much has been read.

use super::{
    Cause,
    p4::{CREDIT, REPORT_OVERHEAD, REPORT_WINDOW},
    packet::{header, packet_out},
};
use crate::p4rt::v1::{PacketIn, PacketOut};

/// A credit is sent at once when this many bytes have been read since the last.
const BATCH: u64 = REPORT_WINDOW / 8;

/// One connection's count of the bytes of reports that it has read.
#[derive(Default)]
pub struct Window {
    /// On the switch's scale. Unknown until the switch has answered a credit.
    read: Option<u64>,
    credited: u64,
    awaits_answer: bool,
}

impl Window {
    /// Counts a packet-in. Returns false for the answer to a credit, which is of no other use.
    pub fn count(&mut self, packet: &PacketIn) -> bool {
        let Some(header) = header(packet) else { return true };
        if header.cause == u128::from(CREDIT) {
            // The stream keeps its order, so all that was sent before has been read or lost.
            (self.read, self.awaits_answer) = (Some(header.value as u64), false);
            return false;
        }
        if header.cause != Cause::Registers as u128 {
            let cost = packet.payload.len() as u64 + REPORT_OVERHEAD;
            self.read = self.read.map(|read| read.saturating_add(cost));
        }
        true
    }

    /// The credit to send now, if enough has been read.
    pub fn take_full_credit(&mut self) -> Option<PacketOut> {
        (self.read?.saturating_sub(self.credited) >= BATCH).then(|| self.credit())
    }

    /// The credit for whatever has been read, or in place of one that may have been lost.
    pub fn take_any_credit(&mut self) -> Option<PacketOut> {
        (self.awaits_answer || self.read != Some(self.credited)).then(|| self.credit())
    }

    fn credit(&mut self) -> PacketOut {
        // The switch takes no more than it has sent, so the first credit writes off all of that.
        let read = self.read.unwrap_or(u64::MAX);
        (self.credited, self.awaits_answer) = (self.read.unwrap_or(0), true);
        packet_out(CREDIT, 0, read.to_be_bytes().into())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{
        config::CPU_PORT,
        pipeline::{forwarding_config, tables},
        softswitch::{Device, Output},
        wire::{Arp, Ethernet, MacAddr},
    };

    struct Bench {
        device: Device,
        window: Window,
        unread: Vec<PacketIn>,
        sources: u32,
    }

    impl Bench {
        /// A switch that reports every frame of ports 1 and 2, and has had its first credit.
        fn new() -> Self {
            let mut device = Device::new(CPU_PORT);
            device.set_pipeline(&forwarding_config()).unwrap();
            let policy = tables::Policy {
                mode: crate::config::Mode::MultiHost,
                enforced: tables::Enforced::NONE,
                trust_dhcp: false,
                trust_router: false,
                full: false,
                dhcp_server: None,
            };
            let edge = Some(tables::PortRole::Edge(None));
            let ports =
                [1, 2].map(|n| [tables::port_role(n, edge), tables::port_policy(n, Some(policy))]);
            for (slot, content) in ports.concat().into_iter().chain([tables::report_session()]) {
                device.write(&slot.update(false, content.as_ref())).unwrap();
            }
            let mut bench = Self { device, window: Window::default(), unread: vec![], sources: 0 };
            bench.credit();
            bench.read();
            bench
        }

        fn credit(&mut self) {
            let credit = self.window.take_any_credit().unwrap();
            self.device.packet_out(&credit, Duration::ZERO, &mut keep(&mut self.unread));
        }

        /// Full-size frames, each from a new address.
        fn flood(&mut self, port: u16, frames: u32) {
            for _ in 0..frames {
                self.sources += 1;
                let mac = MacAddr::from_bits(0x0200_0000_0000 | u64::from(self.sources));
                let arp =
                    Arp::request((mac, (0x0a00_0000 | self.sources).into()), [10, 9, 9, 9].into());
                let mut frame = arp.emit(&Ethernet::new(mac, MacAddr::BROADCAST));
                frame.resize(1514, 0);
                self.device.receive(port, &frame, Duration::ZERO, &mut keep(&mut self.unread));
            }
        }

        fn read(&mut self) -> usize {
            self.unread.drain(..).filter(|packet| self.window.count(packet)).count()
        }
    }

    fn keep(unread: &mut Vec<PacketIn>) -> impl FnMut(Output) {
        |output| {
            if let Output::PacketIn(packet) = output {
                unread.push(packet);
            }
        }
    }

    #[test]
    fn a_flood_fills_half_the_window_with_headers_and_leaves_the_rest_to_other_ports() {
        let mut bench = Bench::new();
        bench.flood(1, 1000);
        assert!(bench.unread.iter().all(|packet| packet.payload.len() == 128));
        assert_eq!(bench.unread.len() as u64, (REPORT_WINDOW / 2).div_ceil(128 + REPORT_OVERHEAD));
        let before = bench.unread.len();
        bench.flood(2, 1);
        assert_eq!(bench.unread.len(), before + 1);
    }

    #[test]
    fn reports_flow_again_after_reading_losing_them_or_reconnecting() {
        let mut bench = Bench::new();
        bench.flood(1, 1000);
        let full = bench.read();
        let mut flows_after = |mend: fn(&mut Bench)| {
            mend(&mut bench);
            bench.read();
            bench.flood(1, 1000);
            assert_eq!(bench.unread.len(), full);
        };
        flows_after(Bench::credit);
        flows_after(|bench| {
            bench.unread.truncate(1);
            for _ in 0..2 {
                bench.read();
                bench.credit();
            }
        });
        flows_after(|bench| {
            (bench.window, bench.unread) = Default::default();
            bench.credit();
        });
    }

    #[test]
    fn an_idle_switch_is_sent_no_credits() {
        assert!(Bench::new().window.take_any_credit().is_none());
    }
}
