//! Whatever an attacker may send. Each field is its own, a victim's, the network's or made up.

use std::net::{Ipv4Addr, Ipv6Addr};

use dhcproto::v4::{DhcpOption, MessageType};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::{
    lab::frames::{behind_extension, dhcp, dhcp_frame, in_snap, tagged},
    pipeline::CONTROLLER_MAC,
    wire::nd::{self, Neighbour},
};

use crate::support::*;

/// The client IDs that an honest host uses: its MAC, and one that says nothing of it.
pub fn client_ids(client: MacAddr) -> [Vec<u8>; 2] {
    [[&[1], &client.0[..]].concat(), vec![255, 0, 0, client.0[5]]]
}

struct Forger {
    /// Chooses what kind of frame it is, and who it is from.
    form: StdRng,
    /// Chooses its other addresses.
    fields: StdRng,
    own: MacAddr,
}

fn pick<T: Clone>(rng: &mut StdRng, choices: &[T]) -> T {
    choices.choose(rng).unwrap().clone()
}

fn any_mac(rng: &mut StdRng, own: MacAddr) -> MacAddr {
    let (victim, made_up) = (mac(rng.random_range(1..=3)), mac(rng.random_range(30..34)));
    let odd = pick(rng, &[CONTROLLER_MAC, MacAddr::BROADCAST, MacAddr([2, 0x53, 0x45, 0, 0, 1])]);
    pick(rng, &[own, own, own, own, victim, victim, made_up, odd])
}

impl Forger {
    fn mac(&mut self) -> MacAddr {
        any_mac(&mut self.fields, self.own)
    }

    fn ipv4(&mut self) -> Ipv4Addr {
        let (near, pool) = (self.fields.random_range(1..=5), self.fields.random_range(120..126));
        let host = |n: u8| Ipv4Addr::new(10, 0, 0, n);
        let odd = pick(&mut self.fields, &[host(254), [0; 4].into(), [169, 254, 0, 1].into()]);
        pick(&mut self.fields, &[host(near), host(near), host(pool), host(pool), host(pool), odd])
    }

    fn ipv6(&mut self) -> Ipv6Addr {
        let made_up = Ipv6Addr::from_bits(0xfd00 << 112 | self.fields.random_range(1..40));
        let local = nd::link_local(self.mac());
        pick(&mut self.fields, &[local, local, made_up, Ipv6Addr::UNSPECIFIED])
    }

    fn dhcp(&mut self, src: MacAddr) -> Vec<u8> {
        use MessageType::*;
        let kind = pick(
            &mut self.form,
            &[Discover, Request, Request, Request, Release, Decline, Ack, Nak],
        );
        let named = any_mac(&mut self.form, src);
        let id = self.form.random_bool(0.6).then(|| pick(&mut self.form, &client_ids(named)));
        let options = id.map(DhcpOption::ClientIdentifier).into_iter();
        let options = options.chain([DhcpOption::RequestedIpAddress(self.ipv4())]).collect();
        let mut message = dhcp(kind, if self.form.random_bool(0.9) { src } else { named }, options);
        let holds = if kind == Release { self.ipv4() } else { Ipv4Addr::UNSPECIFIED };
        message.set_ciaddr(holds).set_yiaddr(self.ipv4());
        dhcp_frame((src, if self.form.random_bool(0.8) { [0; 4].into() } else { holds }), &message)
    }

    fn frame(&mut self, overheard: &[Vec<u8>]) -> Vec<u8> {
        let src = any_mac(&mut self.form, self.own);
        let header =
            Ethernet::new(src, pick(&mut self.form, &[MacAddr::BROADCAST, mac(1), CONTROLLER_MAC]));
        let sender = if self.form.random_bool(0.8) { src } else { self.mac() };
        let mut frame = match self.form.random_range(0..10) {
            0 if !overheard.is_empty() => pick(&mut self.fields, overheard),
            0 | 1 => Arp::request((sender, self.ipv4()), self.ipv4()).emit(&header),
            2 => Arp::reply((sender, self.ipv4()), (self.mac(), self.ipv4())).emit(&header),
            3 => datagram((src, self.ipv4().into()), (header.dst, ip("10.0.0.1"))),
            4 => {
                let frame = datagram((src, self.ipv6().into()), (header.dst, ip("fe80::1")));
                behind_extension(&frame, pick(&mut self.form, &[0, 43, 44, 60]))
            }
            5 => Neighbour { src: self.ipv6(), ..Neighbour::advertise(self.ipv6(), sender) }
                .emit(&header),
            6 => Neighbour::solicit((sender, self.ipv6()), self.ipv6()).emit(&header),
            _ => self.dhcp(src),
        };
        match self.form.random_range(0..16) {
            0 => frame = tagged(&frame, &[(pick(&mut self.form, &[0x8100, 0x88a8]), 0)]),
            1 => frame = in_snap(&frame),
            2 => frame.truncate(self.fields.random_range(14..=frame.len())),
            3 => {
                let at = self.fields.random_range(0..frame.len());
                frame[at] = self.fields.random();
            }
            _ => {}
        }
        frame
    }
}

fn forge(form: u64, rng: &mut StdRng, host: &str, overheard: &[Vec<u8>]) -> Vec<u8> {
    let own = if host == "h4" { mac(4) } else { mac(host.as_bytes()[1]) };
    let (form, fields) = (StdRng::seed_from_u64(form), StdRng::seed_from_u64(rng.random()));
    Forger { form, fields, own }.frame(overheard)
}

pub fn any(rng: &mut StdRng, host: &str, overheard: &[Vec<u8>]) -> Vec<u8> {
    forge(rng.random(), rng, host, overheard)
}

/// A few frames of one kind, with different addresses.
pub fn variations(rng: &mut StdRng, host: &str, overheard: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let form = rng.random();
    (0..3).map(|_| forge(form, rng, host, overheard)).collect()
}
