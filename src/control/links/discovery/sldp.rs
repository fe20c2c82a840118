//! SLDP: short broadcasts that cross a legacy switch, and only from the ports that are eligible.
//! The switches pass on only those that carry a current token.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::SystemTime,
};

use rand::RngExt;

use super::{Hello, signs};
use crate::{
    config::{Discovery, PortId},
    control::{
        fabric::chassis,
        links::{Links, Timer},
        net::Net,
    },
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

impl Tokens {
    fn rotate(&mut self, net: &mut Net) {
        let retired = self.ring.pop_front();
        while self.ring.len() < 3 {
            let mut token: [u8; 6] = net.env.rng.random();
            // A station's address, locally administered.
            token[0] = token[0] & !1 | 2;
            self.ring.push_back(MacAddr(token));
        }
        self.secrets.retain(|_, (_, expires)| net.env.now < *expires);
        self.program(net, retired);
    }

    fn program(&self, net: &mut Net, retired: impl IntoIterator<Item = MacAddr>) {
        let mut entries = vec![tables::sldp_only(!self.ring.is_empty())];
        entries.extend(retired.into_iter().map(|token| tables::sldp_token(token, false)));
        entries.extend(self.ring.iter().map(|&token| tables::sldp_token(token, true)));
        for name in net.fabric.names() {
            net.fabric.intend(&name, entries.clone());
        }
    }

    /// A port's next frame, with the nonce that it will be known by.
    pub fn hello(&mut self, net: &mut Net, id: &PortId) -> Option<(Vec<u8>, u64)> {
        let token = *self.ring.get(1)?;
        let mut datapath = chassis(&id.switch).to_bits();
        if signs(net) {
            datapath = net.env.rng.random();
            // Long after the frame is stale, so that a late one is not taken for a forgery.
            let expires = net.env.after(10 * net.env.config.links.timeout);
            self.secrets.insert(datapath, (id.clone(), expires));
        }
        let frame = Sldp { token, datapath, port: id.number.into() };
        Some((frame.emit(), nonce(&frame)))
    }

    pub(super) fn read(&self, net: &Net, frame: &[u8]) -> Option<Hello> {
        let frame = Sldp::parse(frame)?;
        let secret = self.secrets.get(&frame.datapath);
        let from = match secret {
            Some((from, _)) => from.clone(),
            None => {
                let switch = net.fabric.switch_with(MacAddr::from_bits(frame.datapath))?;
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

impl Links {
    /// Gives the switches the tokens of the protocol that is now in force.
    pub(in crate::control::links) fn configure_discovery(&mut self, net: &mut Net) {
        self.discovery.ports.retain(|id, _| net.ports.contains(id));
        let tokens = &mut self.discovery.tokens;
        if net.env.defences.discovery == Discovery::Lldp {
            self.agenda.timers.cancel(&Timer::SldpToken);
            let retired = mem::take(tokens).ring;
            tokens.program(net, retired);
        } else if tokens.ring.is_empty() {
            self.rotate_sldp_token(net);
            net.ports.all().iter().for_each(|id| self.send_hello_soon(net, id));
        } else {
            tokens.program(net, []);
        }
    }

    pub(in crate::control::links) fn rotate_sldp_token(&mut self, net: &mut Net) {
        self.discovery.tokens.rotate(net);
        self.agenda.timers.set(Timer::SldpToken, net.env.after(net.env.config.links.sldp.rotation));
    }
}
