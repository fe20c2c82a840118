//! A discovery frame's arrival: who sent it, whether the checks let it count, and for which link.

use super::{Hello, signing, signs};
use crate::{
    config::{Discovery, PortId},
    control::{
        api::{LinkState, Severity, Verdict},
        bindings::Table as Hosts,
        links::{
            Links, checks,
            machine::Event,
            table::{Heard, LinkId},
        },
        net::Net,
    },
    pipeline::Report,
    wire::{lldp::Lldp, sldp::Sldp},
};

/// Not a check: SLDP's measure of the link, shown beside them.
pub const TRANSIT: &str = "transit";

/// What is wrong with a discovery frame.
#[derive(Clone, Copy)]
pub enum Flaw<'a> {
    /// It is of the other protocol, or names no port of ours.
    Unknown,
    /// It names this port, and has a wrong signature.
    Forged(&'a PortId),
    /// This port did not just send it, or it was heard before.
    Stale(&'a PortId),
    /// It is too old to count, but a switch that had stalled may be why.
    HeldUp,
}

impl Links {
    pub(in crate::control::links) fn hello_heard(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        to: &PortId,
        report: &Report,
        frame: &[u8],
    ) {
        if net.ports.penalised_until(&net.env, to).is_some() {
            return;
        }
        let is_sldp = net.env.defences.discovery == Discovery::Sldp;
        let hello = if is_sldp {
            self.discovery.tokens.read(net, frame)
        } else {
            self.read_lldp(net, frame)
        };
        let Some(hello) = hello.filter(|hello| net.ports.contains(&hello.from)) else {
            self.screen(net, hosts, to, Flaw::Unknown);
            // One of the other protocol may have been on its way when that was changed.
            if Sldp::parse(frame).is_some() == is_sldp {
                let message = format!("discovery from {}, which is no port of ours", report.mac);
                net.env.tell(Severity::Warning, "lldp_unknown", to, message);
            }
            return;
        };
        let from = &hello.from;
        let flaw = if signs(net) && !hello.signed {
            Some(Flaw::Forged(from))
        } else {
            self.spend_nonce(net, &hello, to).err()
        };
        if flaw.is_some_and(|flaw| self.screen(net, hosts, to, flaw)) {
            return;
        }
        if from == to {
            let message = "the port hears its own discovery frames".into();
            return net.env.tell(Severity::Warning, "lldp_reflected", to, message);
        }
        let id = LinkId::new(from, to);
        if !self.make_room(net, hosts, &id, to) {
            return;
        }
        self.note_heard(net, hosts, &id, from);
        self.each_check(net, hosts, |check, cx| check.hello_heard(cx, &id, to, report));
        if let Some(flaw) = flaw {
            self.each_check(net, hosts, |check, cx| check.flawed_hello_counted(cx, to, flaw));
        } else if is_sldp {
            self.show_transit(net, &id, from);
        }
    }

    fn read_lldp(&self, net: &Net, frame: &[u8]) -> Option<Hello> {
        let lldp = Lldp::parse(frame)?;
        Some(Hello {
            from: net.fabric.switch_with(lldp.chassis)?.port(lldp.port),
            signed: signs(net) && signing::is_signed(&self.discovery.key, &lldp),
            nonce: lldp.nonce,
            guessable: false,
        })
    }

    /// Accepts a frame that was just sent, and is heard for the first time.
    fn spend_nonce<'a>(
        &mut self,
        net: &Net,
        hello: &'a Hello,
        to: &PortId,
    ) -> Result<(), Flaw<'a>> {
        let (env, from) = (&net.env, &hello.from);
        let link = self.table.at(from).filter(|(_, link)| link.is(LinkState::Verified));
        let may_be_late = match link.map(|(id, _)| id.far_end(from)) {
            // An overloaded controller hears its links late, and must not lose them for that.
            Some(peer) if peer == to => true,
            // Whoever has SLDP's token can make any port's frame, and must not use up a link's own.
            Some(_) if hello.guessable => return Err(Flaw::Stale(from)),
            _ => false,
        };
        let (stalls, ports) = (&self.discovery.stalls, &mut self.discovery.ports);
        let fresh = &mut ports.get_mut(from).ok_or(Flaw::Stale(from))?.fresh;
        let kept_up = |sent| [from, to].iter().all(|it| stalls.has_kept_up(net, &it.switch, sent));
        if fresh
            .spend(hello.nonce, |sent| may_be_late || env.since(sent) < env.config.links.timeout)
        {
            Ok(())
        } else if fresh.spend(hello.nonce, |sent| !kept_up(sent)) {
            Err(Flaw::HeldUp)
        } else {
            Err(Flaw::Stale(from))
        }
    }

    /// Shows every check a flawed frame. Says whether a gate refuses it.
    fn screen(&mut self, net: &mut Net, hosts: &Hosts, at: &PortId, flaw: Flaw) -> bool {
        let mut is_refused = false;
        self.each_check(net, hosts, |check, cx| {
            is_refused |= check.screen(cx, at, flaw) && cx.gates();
        });
        is_refused
    }

    /// Adds a link that has been heard at `to`, if its ports may have it. Says whether they may.
    fn make_room(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, to: &PortId) -> bool {
        if self.table.is(id, LinkState::Verified) {
            return true;
        }
        for end in id.ends() {
            let objection = match self.table.at(end).filter(|(other, _)| *other != id) {
                _ if net.ports.is_blocked(end) => return false,
                _ if net.ports.is_barred_from_links(&net.env, end) => {
                    format!("{end} has had a host; `secap unlock {end}` lets it become a link")
                }
                // One that is only being vetted keeps its ports too, until it falls silent; but
                // not a port that it merely names, which any forger can do.
                Some((other, link))
                    if link.is(LinkState::Verified) || self.table.has_received(end) =>
                {
                    format!("{end} is already part of {other}")
                }
                _ => continue,
            };
            net.env.tell(Severity::Alert, "link_refused", to, format!("{id}: {objection}"));
            return false;
        }
        if self.table.get(id).is_none() {
            id.ends().into_iter().for_each(|end| self.remove_at(net, hosts, end));
            self.table.add(id);
        }
        true
    }

    fn note_heard(&mut self, net: &mut Net, hosts: &Hosts, id: &LinkId, from: &PortId) {
        let Some(link) = self.table.get_mut(id) else { return };
        let is_news = link.heard[id.side(from)].replace(Heard::at(net.env.now)).is_none();
        let is_behind = link.is(LinkState::Verified) && !link.caught_up;
        if is_news && !link.is_heard_both_ways() {
            self.take_hello_turn(net, hosts, id.far_end(from));
        }
        if is_news || is_behind {
            self.step(net, hosts, id, Event::Heard);
        }
    }

    /// SLDP's frames are all alike, so only the last one that was sent can be timed.
    fn show_transit(&mut self, net: &Net, id: &LinkId, from: &PortId) {
        let hellos = self.discovery.hellos(from);
        let sent = hellos.last_sent.filter(|_| hellos.fresh.all_heard());
        let (Some(sent), Some(link)) = (sent, self.table.get_mut(id)) else { return };
        let micros = net.env.since(sent).as_micros();
        let evidence = format!("{micros} µs from the controller, across the link and back to it");
        let view = checks::view(Verdict::Pass, evidence, &[("latency_us", micros as f64)]);
        link.checks.insert(TRANSIT.into(), view);
    }
}
