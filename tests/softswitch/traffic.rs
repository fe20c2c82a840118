//! Seeded frames of every kind that `secap.p4` parses: honest, lying and mangled.

use std::net::{Ipv4Addr, Ipv6Addr};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::{
    pipeline::CONTROLLER_MAC,
    wire::{MacAddr, lldp::Lldp, sldp::Sldp},
};

/// All on one of BMv2's egress threads.
pub const PORTS: [u16; 8] = [3, 7, 11, 15, 19, 23, 27, 31];
pub const DHCP_SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 254);
pub const SHARED_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);
/// Round-trip tokens are drawn from so few that they often match.
pub const TOKENS: u64 = 3;
pub const SLDP_TOKEN: MacAddr = MacAddr([2, 7, 7, 7, 7, 7]);

pub fn mac_of(port: u16) -> MacAddr {
    MacAddr([2, 0, 0, 0, 0, port as u8])
}

pub fn ipv4_of(port: u16) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, 0, port as u8)
}

pub fn ipv6_of(port: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, port)
}

pub struct Traffic {
    pub rng: StdRng,
    port: u16,
    source: [u8; 6],
    sequences: [u32; 256],
}

impl Traffic {
    pub fn new(seed: u64) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), port: 0, source: [0; 6], sequences: [0; 256] }
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    pub fn one_in(&mut self, n: u32) -> bool {
        self.rng.random_ratio(1, n)
    }

    /// A frame for `port`. One in four is mangled.
    pub fn frame(&mut self, port: u16) -> Vec<u8> {
        self.port = port;
        self.source = self.mac(mac_of(port).0);
        let mut frame = match self.rng.random_range(0..21) {
            0..3 => self.ethernet(0x0806, Self::arp),
            3..9 => self.ethernet(0x0800, Self::ipv4),
            9..16 => self.ethernet(0x86dd, Self::ipv6),
            16..19 => self.lldp(),
            19 => Sldp { token: MacAddr(self.mac(SLDP_TOKEN.0)), datapath: 1, port: 1 }.emit(),
            _ => self.other(),
        };
        if self.one_in(4) {
            self.mangle(&mut frame);
        }
        frame
    }

    pub fn lldp(&mut self) -> Vec<u8> {
        let step = self.pick(&[1, 1, 1, 1, 1, 2]);
        self.sequences[usize::from(self.port)] += step;
        let lldp = Lldp {
            chassis: MacAddr(self.source),
            port: self.port,
            time_to_live: 120,
            message: self.pick(&[1, 1, 1, 1, 2, 3]),
            sequence: self.sequences[usize::from(self.port)],
            nonce: self.rng.random_range(0..=TOKENS),
            proof: self.rng.random(),
        };
        let mut frame = lldp.emit("s1");
        // Another chassis than the source, or another organisation's TLV.
        match self.rng.random_range(0..10) {
            0 => frame[22] ^= 1,
            1 => frame[35] ^= 1,
            _ => {}
        }
        frame
    }

    fn mangle(&mut self, frame: &mut Vec<u8>) {
        let at = self.rng.random_range(0..frame.len().min(120));
        match self.rng.random_range(0..5) {
            0 | 1 => frame.truncate(at + 1),
            2 => frame[at] ^= 1 << self.rng.random_range(0..8),
            3 => frame[at] = self.pick(&[0, 0xff]),
            _ => drop(frame.splice(at..at, self.bytes(1..5))),
        }
    }

    fn bytes(&mut self, length: std::ops::Range<usize>) -> Vec<u8> {
        (0..self.rng.random_range(length)).map(|_| self.rng.random()).collect()
    }

    /// Usually `honest`.
    fn mac(&mut self, honest: [u8; 6]) -> [u8; 6] {
        let (other, fresh) = (mac_of(self.pick(&PORTS)).0, [2, 1, 0, 0, 0, self.rng.random()]);
        let lie = self.pick(&[other, other, fresh, fresh, [0; 6], [1; 6], SHARED_MAC.0]);
        if self.one_in(6) { lie } else { honest }
    }

    fn address4(&mut self) -> [u8; 4] {
        let other = ipv4_of(self.pick(&PORTS)).octets();
        let unusual = self.pick(&[[127, 0, 0, 1], [224, 0, 0, 1], [255; 4], [169, 254, 1, 1]]);
        let lie = self.pick(&[other, other, [0; 4], [0; 4], [10, 1, 2, 3], unusual]);
        if self.one_in(3) { lie } else { ipv4_of(self.port).octets() }
    }

    fn address6(&mut self) -> [u8; 16] {
        let other = ipv6_of(self.pick(&PORTS));
        let fresh = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, self.port, self.rng.random());
        let (mapped, group) = (ipv4_of(self.port).to_ipv6_mapped(), Ipv6Addr::from([0xff; 16]));
        let unusual = self.pick(&[mapped, group, Ipv6Addr::LOCALHOST]);
        let lie = self.pick(&[other, fresh, fresh, Ipv6Addr::UNSPECIFIED, unusual]);
        if self.one_in(3) { lie } else { ipv6_of(self.port) }.octets()
    }

    fn ethernet(&mut self, kind: u16, payload: fn(&mut Self) -> Vec<u8>) -> Vec<u8> {
        let (host, reserved) =
            (mac_of(self.pick(&PORTS)).0, [1, 0x80, 0xc2, 0, 0, self.pick(&[0, 3])]);
        let rare =
            self.pick(&[CONTROLLER_MAC.0, [2, 0x53, 0x45, 1, 2, 3], reserved, [2, 9, 9, 9, 9, 9]]);
        let mut frame = [self.pick(&[host, host, host, [0xff; 6], rare]), self.source].concat();
        let depth = if self.one_in(5) { self.pick(&[1, 1, 2, 4, 5]) } else { 0 };
        for _ in 0..depth {
            frame.extend(self.pick(&[0x8100u16, 0x8100, 0x88a8, 0x9100]).to_be_bytes());
            frame.extend(self.pick(&[0u16, 10, 0xefff]).to_be_bytes());
        }
        frame.extend(kind.to_be_bytes());
        frame.extend(payload(self));
        frame.extend(self.bytes(0..4));
        frame
    }

    fn other(&mut self) -> Vec<u8> {
        let kind =
            self.pick(&[0x0040, 0x0040, 0x05dc, 0x8870, 0x8847, 0x88e5, 0x1001, 0x88b5, 0x88b6]);
        self.ethernet(kind, |traffic| {
            let access_point = traffic.pick(&[0xaa, 0xaa, 0x06, 0x42]);
            let [a, b] = traffic.pick(&[[0, 0], [0, 0x0c], [0, 0xf8]]);
            let [c, d] = traffic.pick(&[[8, 0], [0x20, 0]]);
            [vec![access_point, 0xaa, 3, 0, a, b, c, d], traffic.bytes(0..40)].concat()
        })
    }

    fn arp(&mut self) -> Vec<u8> {
        let hardware = if self.one_in(12) { 6 } else { 1 };
        let format = [0, hardware, 8, 0, 6, 4, 0, self.pick(&[1, 1, 1, 2, 2, 2, 3])];
        let target = self.pick(&[DHCP_SERVER, ipv4_of(7), ipv4_of(11), Ipv4Addr::UNSPECIFIED]);
        [&format[..], &self.mac(self.source), &self.address4(), &[0; 6], &target.octets()].concat()
    }

    fn ipv4(&mut self) -> Vec<u8> {
        let source = self.address4();
        let (protocol, payload) = match self.rng.random_range(0..8) {
            0 | 1 => (17, self.dhcp(source)),
            2 => (17, self.udp(&[68, 53])),
            3 => (1, [vec![self.pick(&[8, 0, 5, 9])], self.bytes(4..20)].concat()),
            4 => (2, self.bytes(8..20)),
            _ => (6, self.bytes(20..200)),
        };
        let options = if self.one_in(5) { self.rng.random_range(1..=10) } else { 0 };
        let length = (20 + 4 * options + payload.len()) as u16;
        let [high, low] = if self.one_in(20) { 22 } else { length }.to_be_bytes();
        let [flags, offset] = if self.one_in(8) { self.pick(&[[0x20, 0], [0, 9]]) } else { [0; 2] };
        let start = [0x45 + options as u8, 0, high, low, 0, 1, flags, offset, 64, protocol, 0, 0];
        let destination = [if protocol == 2 { 224 } else { 10 }, 0, 0, 7];
        [&start[..], &source, &destination, &vec![1; 4 * options], &payload].concat()
    }

    fn udp(&mut self, ports: &[u16]) -> Vec<u8> {
        [&[0, 99][..], &self.pick(ports).to_be_bytes(), &[0, 20, 0, 0], &self.bytes(0..30)].concat()
    }

    fn dhcp(&mut self, source: [u8; 4]) -> Vec<u8> {
        let start = [0, 68, 0, 67, 1, 0, 0, 0, self.pick(&[1, 1, 1, 1, 2]), 1, 6];
        let client = self.pick(&[source, [0; 4], [0; 4], [10, 0, 0, 3]]);
        let relay = if self.one_in(10) { [10; 4] } else { [0; 4] };
        [&start[..], &[7; 9], &client, &[0; 8], &relay, &self.mac(self.source), &[0; 210]].concat()
    }

    fn ipv6(&mut self) -> Vec<u8> {
        let source = self.address6();
        let (mut next, mut payload) = match self.rng.random_range(0..10) {
            0..5 => (58, self.neighbour_discovery(source)),
            5 => (58, [vec![self.pick(&[128, 131, 143, 134, 137])], self.bytes(3..20)].concat()),
            6 => (17, self.udp(&[546, 547, 53])),
            _ => (6, self.bytes(20..60)),
        };
        let depth = if self.one_in(4) { self.pick(&[1, 1, 2, 3, 4]) } else { 0 };
        for _ in 0..depth {
            let (kind, units) = (self.pick(&[0, 43, 44, 51, 60]), self.pick(&[0, 0, 1, 63, 64]));
            let mut header = match kind {
                44 => vec![0, 0, 0, self.pick(&[0, 1, 8]), 0, 0, 0, 1],
                51 => vec![0; (usize::from(units) + 2) * 4],
                _ => vec![0; (usize::from(units) + 1) * 8],
            };
            (header[0], header[1]) = (std::mem::replace(&mut next, kind), units);
            payload.splice(0..0, header);
        }
        let [high, low] = if self.one_in(20) { 6 } else { payload.len() as u16 }.to_be_bytes();
        let destination = self.pick(&[ipv6_of(7), Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1)]);
        [&[0x60, 0, 0, 0, high, low, next, 255][..], &source, &destination.octets(), &payload]
            .concat()
    }

    fn neighbour_discovery(&mut self, source: [u8; 16]) -> Vec<u8> {
        let kind = self.pick(&[133, 135, 135, 136, 136]);
        let mut message = vec![kind, 0, 0, 0, 0, 0, 0, 0];
        if kind != 133 {
            message.extend(if self.one_in(3) { self.address6() } else { source });
        }
        for _ in 0..self.pick(&[0, 1, 1, 1, 2, 3]) {
            message.extend([self.pick(&[1, 2, 14]), if self.one_in(15) { 2 } else { 1 }]);
            message.extend(self.mac(self.source));
        }
        message
    }
}
