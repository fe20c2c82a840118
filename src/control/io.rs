//! What passes between the controller and whatever runs it.

use serde::{Deserialize, Serialize};

use super::{
    api::{Event, Refusal, Request, Response},
    ask::Answer,
    detail::EventDetail,
};
use crate::{
    config::{Config, PortId, SwitchName},
    p4rt::v1::{Entity, PacketIn, PacketOut, Update},
};

/// The secret that signs discovery frames.
#[derive(Clone)]
pub struct Key(pub [u8; 32]);

#[derive(Debug, Clone)]
pub enum Input {
    /// We are primary and the switch runs our pipeline. The controller reads and mends the rest.
    Connected {
        switch: SwitchName,
    },
    /// Another controller is the switch's primary, so its tables are newer than our records.
    Overtaken {
        switch: SwitchName,
    },
    /// The session ended or could not begin. Its unanswered writes and reads are never answered.
    Disconnected {
        switch: SwitchName,
        problem: Refusal,
    },
    PortStatus {
        port: PortId,
        up: bool,
    },
    PacketIn {
        switch: SwitchName,
        packet: PacketIn,
    },
    /// Answers a [`Command::Write`], with the index and cause of each update that failed.
    Written {
        switch: SwitchName,
        failed: Vec<(usize, String)>,
    },
    /// Answers the [`Command::Read`] with this `id`.
    ReadDone {
        switch: SwitchName,
        id: u64,
        result: Result<Vec<Entity>, String>,
    },
    /// Answered by one [`Command::Reply`] with this `id`, within a few seconds.
    Request {
        id: u64,
        request: Request,
    },
    Reconfigure(Box<Config>),
    /// The deadline has come.
    Timer,
}

#[derive(Debug, Clone)]
pub enum Command {
    /// One is outstanding for a switch at a time.
    Write {
        switch: SwitchName,
        updates: Vec<Update>,
    },
    Read {
        switch: SwitchName,
        id: u64,
        entities: Vec<Entity>,
    },
    PacketOut {
        switch: SwitchName,
        packet: PacketOut,
    },
    /// Every [`Command::Save`] before it must be on disk before it is delivered.
    Reply {
        id: u64,
        result: Result<Response, Refusal>,
    },
    Event(Event),
    /// Comes first, and at most once in a poll. Its records must reach the disk together or not at
    /// all: a change may delete one and add its successor.
    Save(Vec<Record>),
}

/// A [`Command`], with answers and events in full.
pub(crate) enum Output {
    /// Neither a reply nor an event.
    Command(Command),
    Answer {
        id: u64,
        result: Result<Answer, Refusal>,
    },
    Event(EventDetail),
    Radius(super::Datagram),
}

impl Output {
    /// `None` for what no [`Request`] and no [`Config`] can bring about.
    pub fn into_command(self) -> Option<Command> {
        match self {
            Self::Command(command) => Some(command),
            Self::Radius(_) => None,
            Self::Event(event) => Some(Command::Event(event.view)),
            Self::Answer { id, result: Ok(Answer::Response(response)) } => {
                Some(Command::Reply { id, result: Ok(response) })
            }
            Self::Answer { id, result } => Some(Command::Reply { id, result: Err(result.err()?) }),
        }
    }
}

/// A piece of state that outlives the controller.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub kind: String,
    pub key: String,
    /// `None` deletes the record.
    pub value: Option<serde_json::Value>,
}
