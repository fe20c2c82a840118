//! Multicast groups and clone sessions.

use std::collections::{BTreeMap, BTreeSet};

use tonic::Status;

use super::number;
use crate::{
    p4rt::v1::{
        self, CloneSessionEntry, MulticastGroupEntry, PacketReplicationEngineEntry,
        packet_replication_engine_entry::Type as Kind, replica::PortKind, update::Type,
    },
    softswitch::{engine::Replica, pipeline::Pipeline, program::DROP_PORT},
};

const MAX_ID: u32 = (1 << 15) - 1;

type Lists = BTreeMap<u32, Vec<Replica>>;

pub fn write(
    pipeline: &Pipeline,
    change: Type,
    entry: &PacketReplicationEngineEntry,
) -> Result<(), Status> {
    match kind(entry)? {
        Kind::MulticastGroupEntry(MulticastGroupEntry { multicast_group_id: id, replicas }) => {
            if *id > MAX_ID {
                return Err(Status::out_of_range(format!("group IDs end at {MAX_ID}")));
            }
            apply(&mut pipeline.tables.write().groups, change, *id, replicas)
        }
        Kind::CloneSessionEntry(session) => {
            if session.session_id > MAX_ID {
                return Err(Status::invalid_argument(format!("session IDs end at {MAX_ID}")));
            }
            if session.class_of_service != 0 || session.packet_length_bytes != 0 {
                return Err(Status::unimplemented("a clone session has no class and no length"));
            }
            apply(
                &mut pipeline.tables.write().clone_sessions,
                change,
                session.session_id,
                &session.replicas,
            )
        }
    }
}

fn apply(lists: &mut Lists, change: Type, id: u32, replicas: &[v1::Replica]) -> Result<(), Status> {
    match (change, lists.contains_key(&id)) {
        _ if id == 0 => return Err(Status::invalid_argument("0 is not an ID")),
        (Type::Insert, true) => return Err(Status::already_exists(format!("{id} exists"))),
        (Type::Modify | Type::Delete, false) => return Err(missing(id)),
        (Type::Delete, true) => lists.remove(&id),
        _ => lists.insert(id, checked(replicas)?),
    };
    Ok(())
}

fn checked(replicas: &[v1::Replica]) -> Result<Vec<Replica>, Status> {
    let mut seen = BTreeSet::new();
    let check = |message: &v1::Replica| {
        let port = match &message.port_kind {
            Some(PortKind::EgressPort(port)) => u128::from(*port),
            Some(PortKind::Port(bytes)) => number(bytes, 32)?,
            None => return Err(Status::invalid_argument("a replica has no port")),
        };
        if port > DROP_PORT.into() {
            return Err(Status::invalid_argument(format!("there is no port {port}")));
        }
        if !seen.insert((port, message.instance)) {
            return Err(Status::invalid_argument("a replica is repeated"));
        }
        Ok(Replica { port: port as u16, message: message.clone() })
    };
    replicas.iter().map(check).collect()
}

pub fn read(
    pipeline: &Pipeline,
    filter: &PacketReplicationEngineEntry,
) -> Result<Vec<PacketReplicationEngineEntry>, Status> {
    let tables = pipeline.tables.read();
    match kind(filter)? {
        Kind::MulticastGroupEntry(group) => {
            list(&tables.groups, group.multicast_group_id, |multicast_group_id, replicas| {
                Kind::MulticastGroupEntry(MulticastGroupEntry { multicast_group_id, replicas })
            })
        }
        Kind::CloneSessionEntry(session) => {
            list(&tables.clone_sessions, session.session_id, |session_id, replicas| {
                let session = CloneSessionEntry { session_id, replicas, ..Default::default() };
                Kind::CloneSessionEntry(session)
            })
        }
    }
}

fn list(
    lists: &Lists,
    wanted: u32,
    entry: fn(u32, Vec<v1::Replica>) -> Kind,
) -> Result<Vec<PacketReplicationEngineEntry>, Status> {
    if wanted != 0 && !lists.contains_key(&wanted) {
        return Err(missing(wanted));
    }
    let found = lists.iter().filter(|&(&id, _)| wanted == 0 || id == wanted);
    let found = found.map(|(&id, replicas)| {
        let replicas = replicas.iter().map(|replica| replica.message.clone()).collect();
        PacketReplicationEngineEntry { r#type: Some(entry(id, replicas)) }
    });
    Ok(found.collect())
}

fn kind(entry: &PacketReplicationEngineEntry) -> Result<&Kind, Status> {
    entry.r#type.as_ref().ok_or_else(|| Status::invalid_argument("neither a group nor a session"))
}

fn missing(id: u32) -> Status {
    Status::not_found(format!("{id} does not exist"))
}
