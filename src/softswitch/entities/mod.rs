//! P4Runtime's view of a pipeline's state, with BMv2's checks and status codes.

mod arrays;
pub mod packets;
mod replication;
mod tables;

use prost::Message;
use tonic::Status;

use super::{bits::ones, pipeline::Pipeline, served::ProfileEntity};
use crate::p4rt::{
    self,
    v1::{Entity, Update, entity::Entity as Kind, update::Type},
};

impl Pipeline {
    pub fn write(&self, update: &Update) -> Result<(), Status> {
        let (kind, change) = (kind(update.entity.as_ref())?, update.r#type());
        if change == Type::Unspecified {
            return Err(Status::invalid_argument("the update has no type"));
        }
        let _turn = self.controller.lock();
        match kind {
            Kind::TableEntry(entry) => tables::write(self, change, entry),
            Kind::CounterEntry(entry) => arrays::write_counter(self, change, entry),
            Kind::MeterEntry(entry) => arrays::write_meter(self, change, entry),
            Kind::PacketReplicationEngineEntry(entry) => replication::write(self, change, entry),
        }
    }

    /// As [`read`](Self::read), but also for action profiles, which [`Entity`] cannot name. No
    /// program that runs here has one, so a client that lists them finds none.
    pub fn read_encoded(&self, filter: &[u8]) -> Result<Vec<Entity>, Status> {
        let malformed = |error| Status::invalid_argument(format!("a bad entity: {error}"));
        let ProfileEntity { member, group } = Message::decode(filter).map_err(malformed)?;
        match member.or(group) {
            Some(part) => select(std::iter::empty(), part.action_profile_id, "action profile")
                .map(|_| Vec::new()),
            None => self.read(&Message::decode(filter).map_err(malformed)?),
        }
    }

    pub fn read(&self, entity: &Entity) -> Result<Vec<Entity>, Status> {
        fn wrap<T>(entries: Vec<T>, kind: fn(T) -> Kind) -> Vec<Entity> {
            entries.into_iter().map(|entry| Entity { entity: Some(kind(entry)) }).collect()
        }
        let _turn = self.controller.lock();
        Ok(match kind(Some(entity))? {
            Kind::TableEntry(entry) => wrap(tables::read(self, entry)?, Kind::TableEntry),
            Kind::CounterEntry(entry) => {
                wrap(arrays::read_counters(self, entry)?, Kind::CounterEntry)
            }
            Kind::MeterEntry(entry) => wrap(arrays::read_meters(self, entry)?, Kind::MeterEntry),
            Kind::PacketReplicationEngineEntry(entry) => {
                wrap(replication::read(self, entry)?, Kind::PacketReplicationEngineEntry)
            }
        })
    }
}

fn kind(entity: Option<&Entity>) -> Result<&Kind, Status> {
    entity.and_then(|entity| entity.entity.as_ref()).ok_or_else(|| {
        Status::unimplemented("only tables, counters, meters, multicast and clones are supported")
    })
}

/// The positions of the objects that `wanted` names: one, or for zero all that have an ID.
fn select(ids: impl Iterator<Item = u32>, wanted: u32, what: &str) -> Result<Vec<usize>, Status> {
    if wanted != 0 {
        return Ok(vec![find(ids, wanted, what)?]);
    }
    Ok(ids.enumerate().filter_map(|(position, id)| (id != 0).then_some(position)).collect())
}

fn find(mut ids: impl Iterator<Item = u32>, wanted: u32, what: &str) -> Result<usize, Status> {
    let position = ids.position(|id| id != 0 && id == wanted);
    position.ok_or_else(|| Status::invalid_argument(format!("no {what} has ID {wanted}")))
}

fn number(bytes: &[u8], width: u32) -> Result<u128, Status> {
    let value = p4rt::decode(bytes).filter(|&value| value <= ones(width));
    value.ok_or_else(|| Status::invalid_argument(format!("a value is not of {width} bits")))
}

/// The form in which BMv2 answers.
fn shortest(value: u128) -> Vec<u8> {
    p4rt::encode(value, u128::BITS - value.leading_zeros())
}
