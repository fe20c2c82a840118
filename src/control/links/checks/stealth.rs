//! Stealthy probing (SPV). A fake link that passes discovery frames but not hosts' frames loses
//! these, which are modelled on hosts' frames and keep coming at random times. Every byte that is
//! free is a secret of that one probe, and the whole frame must come back.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::{RngExt, seq::IndexedRandom};

use super::{Check, Cx, full_size::frame_size, view};
use crate::{
    config::PortId,
    control::{
        api::{Severity, Verdict},
        links::{
            LinkId,
            prober::{Fate, MOST_LOSSES, Probe, SMALL, Turn, made_up_echo},
        },
    },
    pipeline::{Cause, Report},
    wire::decoy::{Decoy, Habits},
};

const MODELS: usize = 256;
/// The longest pause between a new link's probes, and after a loss.
const SHORT_PAUSE: Duration = Duration::from_millis(20);
const PAUSE_AFTER_LOSS: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Stealth {
    /// Hosts' frames that have reached the controller, and the ports that they came in by.
    models: Vec<(PortId, Decoy, Habits)>,
    /// The addresses of each link's last probes, in IPv4 and in IPv6. The next ones lie close by.
    sweeps: BTreeMap<LinkId, [Option<[SocketAddr; 2]>; 2]>,
}

/// The line sweep: the next address that is no host's, within the last byte, and a nearby port.
fn sweep(cx: &mut Cx, last: SocketAddr, other_end: IpAddr) -> SocketAddr {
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
    let stride = cx.net.env.rng.random_range(1..=3);
    let is_free = |ip: &IpAddr| *ip != other_end && cx.hosts.is_unused_ip(*ip);
    let ip = (stride..stride + 254).map(moved).find(is_free).unwrap_or(moved(stride));
    let port = match last.port() {
        port @ 1024..61000 => port + stride,
        _ => cx.net.env.rng.random_range(32768..61000),
    };
    (ip, port).into()
}

fn up_to(cx: &mut Cx, longest: Duration) -> Duration {
    longest.mul_f64(cx.net.env.rng.random())
}

/// For `links.stealth.interval` on average.
fn rest(cx: &mut Cx) -> Duration {
    let config = &cx.config().links;
    SHORT_PAUSE + up_to(cx, 2 * config.stealth.interval.unwrap_or(10 * config.interval))
}

impl Check for Stealth {
    fn sends_probes(&self) -> bool {
        true
    }

    fn stop(&mut self, _: &mut Cx, id: &LinkId) {
        self.sweeps.remove(id);
    }

    /// A port has one model of each protocol, so that no host can crowd out the others'.
    fn reported(&mut self, cx: &mut Cx, at: &PortId, report: &Report, frame: &[u8]) {
        let is_admitted = matches!(report.cause, Cause::Learn | Cause::Service);
        let Some(model) = is_admitted.then(|| Decoy::like(frame)).flatten() else { return };
        let habits = Habits::of(frame);
        let kind = |model: &Decoy| (model.protocol, model.ends[0].is_ipv6());
        match self.models.iter().position(|(port, old, _)| port == at && kind(old) == kind(&model))
        {
            None if self.models.len() < MODELS => self.models.push((at.clone(), model, habits)),
            found => {
                let index = found.unwrap_or_else(|| cx.net.env.rng.random_range(0..MODELS));
                self.models[index] = (at.clone(), model, habits);
            }
        }
    }

    fn next_probe(&mut self, cx: &mut Cx, id: &LinkId, _: &mut Turn) -> Option<Probe> {
        // Best is a frame that entered at neither of the link's switches.
        let mut models: Vec<_> = self.models.iter().collect();
        let is_remote = |at: &PortId| id.ends().iter().all(|end| end.switch != at.switch);
        if models.iter().any(|(at, ..)| is_remote(at)) {
            models.retain(|(at, ..)| is_remote(at));
        }
        let chosen = models.choose(&mut cx.net.env.rng).map(|&&(_, model, habits)| (model, habits));
        let shape = match chosen {
            Some((model, _)) => {
                let family = usize::from(model.ends[0].is_ipv6());
                let last = &mut self.sweeps.entry(id.clone()).or_default()[family];
                let [src, dst] = last.unwrap_or(model.ends);
                let src = sweep(cx, src, dst.ip());
                let ends = *last.insert([src, sweep(cx, dst, src.ip())]);
                Decoy { ends, length: model.length.min(frame_size(cx.config())), ..model }
            }
            None => made_up_echo(cx.net, SMALL),
        };
        let habits = chosen.map(|(_, habits)| habits);
        Some(Probe { habits, ends_astray: true, ..Probe::once(shape) })
    }

    fn probe_ended(&mut self, cx: &mut Cx, id: &LinkId, turn: &mut Turn, fate: &Fate) -> Duration {
        let (has_passed, from) = (cx.verdict(id) == Some(Verdict::Pass), id.ends()[turn.origin]);
        let evidence = match fate {
            Fate::Arrived if turn.completed < 2 && !has_passed => return up_to(cx, SHORT_PAUSE),
            Fate::Arrived | Fate::Counted { .. } => {
                let count = turn.completed;
                let evidence =
                    format!("probes that look like hosts' frames cross it; {count} so far");
                let passed = view(Verdict::Pass, evidence, &[("probes", count.into())]);
                if has_passed {
                    cx.note(id, passed)
                } else {
                    cx.suspect(id, Vec::new());
                    cx.conclude(id, passed)
                }
                return rest(cx);
            }
            Fate::Lost if turn.lost_in_a_row < MOST_LOSSES => return up_to(cx, PAUSE_AFTER_LOSS),
            Fate::Lost => format!("{MOST_LOSSES} probes in a row from {from} never arrived"),
            Fate::Altered => format!("a probe from {from} was changed on its way"),
            Fate::Strayed(at) => {
                format!("a probe from {from} came back from {at}, not {}", id.far_end(from))
            }
        };
        turn.completed = 0;
        if let Fate::Strayed(at) = fate {
            let message = format!("{} lies within the link {id}: {evidence}", at.switch);
            cx.net.env.tell(Severity::Alert, "switch_suspect", at, message);
        }
        // With no third switch to name, either end may be the one that drops or changes probes.
        let suspects = if let Fate::Strayed(at) = fate { vec![at] } else { id.ends().into() };
        cx.suspect(id, suspects.into_iter().map(|port| port.switch.clone()).collect());
        cx.conclude(id, view(Verdict::Fail, evidence, &[]));
        rest(cx)
    }
}
