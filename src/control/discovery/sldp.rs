//! SLDP: short broadcasts that cross a legacy switch, and only from the ports that are eligible.
//! The switches pass on only those that carry a current token.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::SystemTime,
};

use rand::RngExt;

use super::{Hello, chassis};
use crate::{
    config::{Discovery, PortId},
    control::{Controller, timers::Timer},
    pipeline::tables,
    wire::{MacAddr, sldp::Sldp},
};

#[derive(Default)]
pub struct Tokens {
    /// The last, whose frames may still be on their way; the one in use; and the next, which every
    /// switch thus holds well before it is used. Empty under LLDP.
    ring: VecDeque<MacAddr>,
    /// A frame has no room for a signature, so a secret stands in it for its port, until it expires.
    secrets: BTreeMap<u64, (PortId, SystemTime)>,
}

impl Controller {
    /// Gives the switches the tokens of the protocol that is now in force.
    pub(in crate::control) fn apply_discovery(&mut self) {
        if self.defences.discovery == Discovery::Lldp {
            self.timers.cancel(&Timer::Token);
            let retired = mem::take(&mut self.tokens).ring;
            return self.program_tokens(retired);
        }
        if !self.tokens.ring.is_empty() {
            return self.program_tokens([]);
        }
        self.rotate_token();
        for id in self.ports.keys().cloned().collect::<Vec<_>>() {
            self.hello_soon(&id);
        }
    }

    pub(in crate::control) fn rotate_token(&mut self) {
        let retired = self.tokens.ring.pop_front();
        while self.tokens.ring.len() < 3 {
            let mut token: [u8; 6] = self.rng.random();
            // A station's address, locally administered.
            token[0] = token[0] & !1 | 2;
            self.tokens.ring.push_back(MacAddr(token));
        }
        self.tokens.secrets.retain(|_, (_, expires)| self.now < *expires);
        self.program_tokens(retired);
        self.set_timer(Timer::Token, self.config.links.sldp.rotation);
    }

    fn program_tokens(&mut self, retired: impl IntoIterator<Item = MacAddr>) {
        let ring = &self.tokens.ring;
        let mut entries = vec![tables::sldp_only(!ring.is_empty())];
        entries.extend(retired.into_iter().map(|token| tables::sldp_token(token, false)));
        entries.extend(ring.iter().map(|&token| tables::sldp_token(token, true)));
        for name in self.switches.keys().cloned().collect::<Vec<_>>() {
            self.intend(&name, entries.clone());
        }
    }

    /// Whether a port may be a link, as far as SLDP can tell. Any other would only give the token
    /// away to a host.
    pub(super) fn is_eligible(&self, id: &PortId) -> bool {
        self.ports.get(id).is_some_and(|port| {
            let is_new = |since| self.since(since) < self.config.links.sldp.eligible;
            port.link.is_some() || port.hellos.prompted.is_some_and(is_new)
        })
    }

    /// A port's next frame, with the nonce that it will be known by.
    pub(super) fn sldp_hello(&mut self, id: &PortId, signed: bool) -> Option<(Vec<u8>, u64)> {
        let token = *self.tokens.ring.get(1)?;
        let mut datapath = chassis(&id.switch).to_bits();
        if signed {
            datapath = self.rng.random();
            // Long after the frame is stale, so that a late one is not taken for a forgery.
            let expires = self.after(10 * self.config.links.timeout);
            self.tokens.secrets.insert(datapath, (id.clone(), expires));
        }
        let frame = Sldp { token, datapath, port: id.number.into() };
        Some((frame.emit(), nonce(&frame)))
    }

    pub(super) fn read_sldp(&self, frame: &[u8]) -> Option<Hello> {
        let frame = Sldp::parse(frame)?;
        let secret = self.tokens.secrets.get(&frame.datapath);
        let from = match secret {
            Some((from, _)) => from.clone(),
            None => {
                let switch = self.by_chassis.get(&MacAddr::from_bits(frame.datapath))?;
                switch.port(frame.port.try_into().ok()?)
            }
        };
        let signed = secret.is_some();
        Some(Hello { from, signed, nonce: nonce(&frame), guessable: !signed })
    }
}

fn nonce(frame: &Sldp) -> u64 {
    frame.token.to_bits() ^ frame.datapath
}
