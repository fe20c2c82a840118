//! Stealthy probing (SPV). A fake link that passes discovery frames but not hosts' frames loses
//! these, which are modelled on hosts' frames and keep coming at random times. Every byte that is
//! free is a secret of that one probe, and the whole frame must come back.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, seq::IndexedRandom};

use super::{
    LinkId,
    probe::{Fate, MOST_LOSSES},
    vetting::check,
};
use crate::{
    config::{LinkCheck, PortId},
    control::{
        Controller,
        api::{LinkState, Severity, Verdict},
    },
    wire::{
        MacAddr,
        decoy::{Decoy, Protocol},
    },
};

const NAME: &str = LinkCheck::Stealth.as_str();
const MODELS: usize = 256;
/// The longest pause between a new link's probes, and after a loss.
const SHORT_PAUSE: Duration = Duration::from_millis(20);
const PAUSE_AFTER_LOSS: Duration = Duration::from_millis(200);

/// The addresses of a link's last probes, in IPv4 and in IPv6. The next ones lie close by.
pub type Sweep = [Option<[SocketAddr; 2]>; 2];

/// Hosts' frames that have reached the controller, and the ports that they came in by.
pub type Models = Vec<(PortId, Decoy)>;

impl Controller {
    /// A port has one model of each protocol, so that no host can crowd out the others'.
    pub(super) fn observe(&mut self, at: &PortId, frame: &[u8]) {
        let wanted = self.defences.runs(LinkCheck::Stealth);
        let Some(model) = wanted.then(|| Decoy::like(frame)).flatten() else { return };
        let models = &mut self.watch.models;
        let kind = |model: &Decoy| (model.protocol, model.ends[0].is_ipv6());
        match models.iter().position(|(port, old)| port == at && kind(old) == kind(&model)) {
            None if models.len() < MODELS => models.push((at.clone(), model)),
            found => {
                let index = found.unwrap_or_else(|| self.rng.random_range(0..MODELS));
                models[index] = (at.clone(), model);
            }
        }
    }

    /// A ping, for when there is no need or no way to imitate a host.
    pub(super) fn made_up_echo(&mut self, length: usize) -> Decoy {
        let ([a, b], id): ([u8; 2], u16) = self.rng.random();
        let ends = [1, 2].map(|host| (Ipv4Addr::new(10, a, b, host), id).into());
        let macs = [MacAddr([2, a, b, 0, 0, 0]); 2];
        Decoy { protocol: Protocol::Echo, length, macs, ends }
    }

    pub(super) fn send_stealthy(&mut self, id: &LinkId) {
        // Best is a frame that entered at neither of the link's switches.
        let mut models: Vec<_> = self.watch.models.iter().collect();
        let is_remote = |at: &PortId| id.ends().iter().all(|end| end.switch != at.switch);
        if models.iter().any(|(at, _)| is_remote(at)) {
            models.retain(|(at, _)| is_remote(at));
        }
        let shape = match models.choose(&mut self.rng).map(|(_, model)| *model) {
            Some(model) => {
                let family = usize::from(model.ends[0].is_ipv6());
                let last = self.probing(id).and_then(|probing| probing.sweep[family]);
                let [src, dst] = last.unwrap_or(model.ends);
                let src = self.step(src, dst.ip());
                let ends = [src, self.step(dst, src.ip())];
                if let Some(probing) = self.probing(id) {
                    probing.sweep[family] = Some(ends);
                }
                Decoy { ends, length: model.length.min(self.full_size()), ..model }
            }
            None => self.made_up_echo(98),
        };
        self.launch(id, LinkCheck::Stealth, shape, 1);
    }

    /// The line sweep: the next address that is no host's, within the last byte, and a nearby port.
    fn step(&mut self, last: SocketAddr, other_end: IpAddr) -> SocketAddr {
        let moved = |by: u16| {
            let last_byte = |byte: u8| ((u16::from(byte) + by - 1) % 254 + 1) as u8;
            match last.ip() {
                IpAddr::V4(ip) => {
                    let [a, b, c, d] = ip.octets();
                    IpAddr::from([a, b, c, last_byte(d)])
                }
                IpAddr::V6(ip) => {
                    let mut octets = ip.octets();
                    octets[15] = last_byte(octets[15]);
                    IpAddr::from(octets)
                }
            }
        };
        let stride = self.rng.random_range(1..=3);
        let is_free = |ip: &IpAddr| *ip != other_end && self.hosts.address(*ip).is_none();
        let ip = (stride..stride + 254).map(moved).find(is_free).unwrap_or(moved(stride));
        let port = match last.port() {
            port @ 1024..61000 => port + stride,
            _ => self.rng.random_range(32768..61000),
        };
        (ip, port).into()
    }

    pub(super) fn stealthy_ended(&mut self, id: &LinkId, fate: &Fate) {
        let was = self.verdict(id, LinkCheck::Stealth);
        let Some(probing) = self.probing(id) else { return };
        let from = id.ends()[probing.origin];
        let evidence = match fate {
            Fate::Arrived if probing.completed < 2 && was != Some(Verdict::Pass) => {
                return self.pause(id, Duration::ZERO, SHORT_PAUSE);
            }
            Fate::Arrived => {
                let count = probing.completed;
                let evidence =
                    format!("probes that look like hosts' frames cross it; {count} so far");
                let view = check(Verdict::Pass, evidence, &[("probes", count.into())]);
                self.rest(id);
                return match was {
                    Some(Verdict::Pass) => self.show(id, NAME, view),
                    _ => self.record(id, NAME, view),
                };
            }
            Fate::Lost if probing.lost_in_a_row < MOST_LOSSES => {
                return self.pause(id, Duration::ZERO, PAUSE_AFTER_LOSS);
            }
            Fate::Lost => format!("{MOST_LOSSES} probes in a row from {from} never arrived"),
            Fate::Altered => format!("a probe from {from} was changed on its way"),
            Fate::Strayed(at) => {
                format!("a probe from {from} came back from {at}, not {}", id.far_end(from))
            }
        };
        probing.completed = 0;
        if let Fate::Strayed(at) = fate {
            let message = format!("{} lies within the link {id}: {evidence}", at.switch);
            self.tell_once(Severity::Alert, "switch_suspect", at, message);
        }
        self.rest(id);
        self.record(id, NAME, check(Verdict::Fail, evidence.clone(), &[]));
        let is_verified = self.links.get(id).is_some_and(|link| link.state == LinkState::Verified);
        if is_verified && self.defences.gates(LinkCheck::Stealth) {
            self.reject(id, NAME, &evidence);
        }
    }

    /// For `interval` on average.
    fn rest(&mut self, id: &LinkId) {
        let config = &self.config.links;
        self.pause(id, SHORT_PAUSE, 2 * config.stealth.interval.unwrap_or(10 * config.interval));
    }

    fn pause(&mut self, id: &LinkId, least: Duration, more: Duration) {
        let wait = least + more.mul_f64(self.rng.random());
        self.probe_after(id, wait);
    }
}
