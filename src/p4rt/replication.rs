//! Multicast groups and clone sessions that outlive their pipeline.
//!
//! BMv2, also inside Stratum, keeps them through a push while its P4Runtime server forgets them.
//! Such a group is no longer listed, and inserting its ID adds the new replicas to the old.

use super::{
    Error, ErrorKind, Writer,
    v1::{
        CloneSessionEntry, Entity, MulticastGroupEntry, PacketReplicationEngineEntry, Update,
        entity::Entity as Kind, packet_replication_engine_entry::Type as Replication, update::Type,
    },
};

impl Writer {
    /// Deletes every group and session that the switch lists.
    pub(super) async fn delete_replication(&self) -> Result<(), Error> {
        for wildcard in [session(0), group(0)] {
            let listed = match self.client.read(vec![wildcard]).await {
                // It has no pipeline, or cannot list them. The push tells whether that matters.
                Err(error) if error.kind == ErrorKind::Refused => continue,
                listed => listed?,
            };
            self.write(updates(Type::Delete, listed.iter().filter_map(without_replicas))).await?;
        }
        Ok(())
    }

    /// Clears the groups and sessions that `planned` inserts of what another's push left in them.
    /// Only a delete does that, and only an ID that was inserted can be deleted.
    pub(crate) async fn clear_leftovers(&self, planned: &[Update]) -> Result<(), Error> {
        let inserts = planned.iter().filter(|update| update.r#type() == Type::Insert);
        let empty: Vec<_> =
            inserts.filter_map(|update| without_replicas(update.entity.as_ref()?)).collect();
        // Two writes, because a switch may reorder one. What fails here fails again in `planned`.
        for change in [Type::Insert, Type::Delete] {
            self.write(updates(change, empty.iter().cloned())).await?;
        }
        Ok(())
    }
}

fn updates(change: Type, entities: impl Iterator<Item = Entity>) -> Vec<Update> {
    entities.map(|entity| Update { r#type: change.into(), entity: Some(entity) }).collect()
}

/// `None` for anything but a group or a session.
fn without_replicas(entity: &Entity) -> Option<Entity> {
    let Some(Kind::PacketReplicationEngineEntry(entry)) = &entity.entity else { return None };
    Some(match entry.r#type.as_ref()? {
        Replication::MulticastGroupEntry(entry) => group(entry.multicast_group_id),
        Replication::CloneSessionEntry(entry) => session(entry.session_id),
    })
}

fn group(multicast_group_id: u32) -> Entity {
    let entry = MulticastGroupEntry { multicast_group_id, ..Default::default() };
    entity(Replication::MulticastGroupEntry(entry))
}

fn session(session_id: u32) -> Entity {
    entity(Replication::CloneSessionEntry(CloneSessionEntry { session_id, ..Default::default() }))
}

fn entity(entry: Replication) -> Entity {
    let entry = PacketReplicationEngineEntry { r#type: Some(entry) };
    Entity { entity: Some(Kind::PacketReplicationEngineEntry(entry)) }
}
