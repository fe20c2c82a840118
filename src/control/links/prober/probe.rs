//! A probe of a link, as the checks see it.

use std::{net::Ipv4Addr, time::SystemTime};

use rand::RngExt;

use crate::{
    config::PortId,
    control::net::Net,
    wire::{
        MacAddr,
        decoy::{Decoy, Habits, Protocol},
    },
};

/// Losses in a row that are no accident.
pub const MOST_LOSSES: u32 = 6;
/// The length of an ordinary ping.
pub const SMALL: usize = 98;

pub struct Probe {
    /// Its MACs are replaced by unused ones of the same vendors.
    pub shape: Decoy,
    /// Those of the host that it imitates, if any.
    pub habits: Option<Habits>,
    /// How often it is to reach the far end. With more than one, it goes to and fro.
    pub arrivals: u8,
    /// Whether its turning up at another port ends it.
    pub ends_astray: bool,
}

impl Probe {
    pub fn once(shape: Decoy) -> Self {
        Self { shape, habits: None, arrivals: 1, ends_astray: false }
    }
}

/// A ping, for when there is no need or no way to imitate a host.
pub fn made_up_echo(net: &mut Net, length: usize) -> Decoy {
    let ([a, b], id): ([u8; 2], u16) = net.env.rng.random();
    let ends = [1, 2].map(|host| (Ipv4Addr::new(10, a, b, host), id).into());
    let macs = [MacAddr([2, a, b, 0, 0, 0]); 2];
    Decoy { protocol: Protocol::Echo, length, macs, ends }
}

/// One check's run of probes on a link.
#[derive(Clone, Copy, Default)]
pub struct Turn {
    /// The end that sends. It changes with each probe that arrives.
    pub origin: usize,
    pub lost_in_a_row: u32,
    /// When the first of those was.
    pub first_lost: Option<SystemTime>,
    /// The probes that have arrived.
    pub completed: u32,
}

pub enum Fate {
    Arrived,
    Altered,
    Strayed(PortId),
    Lost,
    /// It has gone to and fro. These are the counters of the sending and the far end.
    Counted {
        tally: Tally,
        near: u8,
        far: u8,
    },
}

/// What has been heard of one probe.
#[derive(Clone, Default)]
pub struct Tally {
    /// How often it is to reach the far end.
    pub asked: u8,
    pub sends: u32,
    /// The last arrival since it was sent, and its time.
    pub last: Option<(u8, u64)>,
    /// In µs, by the far switch's clock.
    pub round_trips: Vec<u64>,
}

impl Tally {
    pub fn note_sent(&mut self) {
        (self.sends, self.last) = (self.sends + 1, None);
    }

    pub fn note_arrival(&mut self, count: u8, micros: u64) {
        if let Some((last, then)) = self.last.replace((count, micros))
            && count.checked_sub(last) == Some(1)
        {
            self.round_trips.extend(micros.checked_sub(then));
        }
    }
}
