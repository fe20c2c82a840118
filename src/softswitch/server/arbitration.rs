//! Which controller is primary. As in BMv2, it is the connected one with the highest election ID.

use tokio::sync::{mpsc, watch};
use tonic::{Code, Status};

use crate::p4rt::{
    rpc,
    v1::{MasterArbitrationUpdate, PacketIn, stream_message_response::Update},
};

const MAX_CONTROLLERS: usize = 16;

/// The two ways to a controller's stream.
#[derive(Clone)]
pub struct Line {
    /// Only the latest matters, and it must not be lost to a full queue. An error ends the stream.
    pub verdict: watch::Sender<Result<MasterArbitrationUpdate, Status>>,
    pub messages: mpsc::Sender<Update>,
}

struct Seat {
    line: Line,
    /// A controller without one only watches.
    election_id: Option<u128>,
}

pub struct Controllers {
    device_id: u64,
    seats: Vec<Seat>,
}

impl Controllers {
    pub fn new(device_id: u64) -> Self {
        Self { device_id, seats: Vec::new() }
    }

    pub fn bid(&mut self, line: &Line, election_id: Option<u128>) -> Result<(), Status> {
        let others = || self.seats.iter().filter(|seat| !seat.is(line));
        if election_id.is_some() && others().any(|seat| seat.election_id == election_id) {
            // finsy looks for these words, and then tries another ID.
            return Err(Status::invalid_argument("the election ID exists already"));
        }
        if others().count() >= MAX_CONTROLLERS {
            return Err(Status::resource_exhausted(format!("{MAX_CONTROLLERS} are connected")));
        }
        let before = self.primary_id();
        self.seats.retain(|seat| !seat.is(line));
        self.seats.push(Seat { line: line.clone(), election_id });
        self.announce(before, line);
        Ok(())
    }

    pub fn leave(&mut self, line: &Line) {
        let before = self.primary_id();
        self.seats.retain(|seat| !seat.is(line));
        self.announce(before, line);
    }

    pub fn primary_id(&self) -> Option<u128> {
        self.primary()?.election_id
    }

    pub fn is_primary(&self, line: &Line) -> bool {
        self.primary().is_some_and(|seat| seat.is(line))
    }

    /// Packets that the primary is too slow for, or that nobody is there for, are dropped.
    pub fn deliver(&self, packets: impl Iterator<Item = PacketIn>) {
        if let Some(primary) = self.primary() {
            packets.for_each(|packet| drop(primary.line.messages.try_send(Update::Packet(packet))));
        }
    }

    fn primary(&self) -> Option<&Seat> {
        let bidders = self.seats.iter().filter(|seat| seat.election_id.is_some());
        bidders.max_by_key(|seat| seat.election_id)
    }

    /// Tells everyone of a new primary. Otherwise only `asker` needs an answer.
    fn announce(&self, before: Option<u128>, asker: &Line) {
        let primary = self.primary_id();
        for seat in self.seats.iter().filter(|seat| primary != before || seat.is(asker)) {
            let (code, message) = match primary {
                None => (Code::NotFound, "there is no primary"),
                _ if seat.election_id == primary => (Code::Ok, "primary"),
                _ => (Code::AlreadyExists, "backup"),
            };
            let status =
                rpc::Status { code: code.into(), message: message.into(), details: vec![] };
            let _ = seat.line.verdict.send(Ok(MasterArbitrationUpdate {
                device_id: self.device_id,
                role: None,
                election_id: primary.map(Into::into),
                status: Some(status),
            }));
        }
    }
}

impl Seat {
    fn is(&self, line: &Line) -> bool {
        self.line.messages.same_channel(&line.messages)
    }
}
