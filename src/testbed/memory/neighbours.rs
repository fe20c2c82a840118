//! A host's ARP and neighbour cache, with the states and default timers of Linux.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use crate::wire::MacAddr;

const REACHABLE: Duration = Duration::from_secs(30);
const FIRST_PROBE: Duration = Duration::from_secs(5);
const RETRANSMIT: Duration = Duration::from_secs(1);
const PROBES: u8 = 3;
const MAX_WAITING: usize = 100;

/// An ARP entry resists a different answer for this long, unless that is gratuitous.
pub const LOCK_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Neighbours(BTreeMap<IpAddr, Entry>);

#[derive(Default)]
pub struct Entry {
    pub mac: Option<MacAddr>,
    pub updated: Duration,
    reachable_until: Duration,
    /// When to ask next, and how often it has been asked.
    asking: Option<(Duration, u8)>,
    waiting: Vec<Vec<u8>>,
}

impl Neighbours {
    pub fn mac(&self, address: IpAddr) -> Option<MacAddr> {
        self.entry(address)?.mac
    }

    pub fn entry(&self, address: IpAddr) -> Option<&Entry> {
        self.0.get(&address)
    }

    /// Gives the frame its destination MAC, or keeps it until that is known.
    pub fn route(&mut self, address: IpAddr, frame: Vec<u8>, now: Duration) -> Option<Vec<u8>> {
        let entry = self.0.entry(address).or_default();
        let Some(mac) = entry.mac else {
            entry.asking.get_or_insert((now, 0));
            if entry.waiting.len() < MAX_WAITING {
                entry.waiting.push(frame);
            }
            return None;
        };
        if now >= entry.reachable_until {
            entry.asking.get_or_insert((now + FIRST_PROBE, 0));
        }
        Some(addressed(frame, mac))
    }

    /// Records a neighbour, `confirmed` if this answers our own question. Returns the frames that
    /// waited for it.
    pub fn learn(
        &mut self,
        address: IpAddr,
        mac: MacAddr,
        confirmed: bool,
        now: Duration,
    ) -> Vec<Vec<u8>> {
        let entry = self.0.entry(address).or_default();
        if entry.mac.replace(mac) != Some(mac) || confirmed {
            entry.updated = now;
            entry.asking = None;
            entry.reachable_until = if confirmed { now + REACHABLE } else { now };
        }
        entry.waiting.drain(..).map(|frame| addressed(frame, mac)).collect()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.0.values().filter_map(|entry| Some(entry.asking?.0)).min()
    }

    /// Forgets neighbours that did not answer, and returns whom to ask now, at which MAC if known.
    pub fn questions(&mut self, now: Duration) -> Vec<(IpAddr, Option<MacAddr>)> {
        let mut questions = Vec::new();
        self.0.retain(|&address, entry| match entry.asking {
            Some((due, PROBES)) if due <= now => false,
            Some((due, asked)) if due <= now => {
                entry.asking = Some((now + RETRANSMIT, asked + 1));
                questions.push((address, entry.mac));
                true
            }
            _ => true,
        });
        questions
    }
}

fn addressed(mut frame: Vec<u8>, mac: MacAddr) -> Vec<u8> {
    frame[..6].copy_from_slice(&mac.0);
    frame
}
