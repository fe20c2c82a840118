//! What a switch holds, in a form that can be compared, and its P4Runtime encoding.

use std::fmt;

use super::p4::{self, Fields, Table};
use crate::{
    config::PortNo,
    p4rt::{
        decode, encode,
        v1::{
            self, Entity, Update, entity::Entity as Kind, field_match::FieldMatchType,
            packet_replication_engine_entry::Type as Replication, replica::PortKind, table_action,
        },
    },
    wire::Vlan,
};

/// A place in a switch that holds one thing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    Session(u32),
    Group(u32),
    Meter {
        id: u32,
        port: PortNo,
    },
    /// `prefix` is the length of the last key, in a table that matches prefixes.
    Row {
        table: &'static Table,
        key: [u128; 2],
        prefix: u8,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Content {
    /// Ports with their instance numbers, in order.
    Copies(Vec<(PortNo, u16)>),
    Rate {
        per_second: u32,
        burst: u32,
    },
    Action {
        id: u32,
        params: Vec<u128>,
    },
}

/// A slot and what it should hold, if anything.
pub type Entry = (Slot, Option<Content>);

impl Content {
    pub(super) fn action<A: Fields>(action: A) -> Self {
        Self::Action { id: A::ID, params: action.values() }
    }

    pub(super) fn as_action<A: Fields>(&self) -> Option<A> {
        match self {
            Self::Action { id, params } if *id == A::ID => A::from_values(params),
            _ => None,
        }
    }
}

impl Slot {
    pub(super) fn row(table: &'static Table, first: u128, second: u128) -> Self {
        Self::Row { table, key: [first, second], prefix: 0 }
    }

    /// In a table whose last key is the VLAN. With no VLAN, the row holds in all of them.
    pub(super) fn in_vlan(table: &'static Table, first: u128, vlan: Vlan) -> Self {
        let prefix = if vlan == Vlan::NONE { 0 } else { 16 };
        Self::Row { table, key: [first, vlan.number().into()], prefix }
    }

    /// The update that takes this slot from holding something, or not, to holding `content`.
    pub fn update(&self, occupied: bool, content: Option<&Content>) -> Update {
        let kind = match (self, occupied, content) {
            (Self::Meter { .. }, ..) | (_, true, Some(_)) => v1::update::Type::Modify,
            (_, false, Some(_)) => v1::update::Type::Insert,
            (_, _, None) => v1::update::Type::Delete,
        };
        Update { r#type: kind.into(), entity: Some(self.entity(content)) }
    }

    /// Without `content`, this is also the request that reads the slot.
    pub fn entity(&self, content: Option<&Content>) -> Entity {
        let replicas = || match content {
            Some(Content::Copies(copies)) => copies.iter().map(replica).collect(),
            _ => Vec::new(),
        };
        let replication = |entry| {
            let entry = v1::PacketReplicationEngineEntry { r#type: Some(entry) };
            Kind::PacketReplicationEngineEntry(entry)
        };
        let kind = match *self {
            Self::Session(session_id) => {
                replication(Replication::CloneSessionEntry(v1::CloneSessionEntry {
                    session_id,
                    replicas: replicas(),
                    ..Default::default()
                }))
            }
            Self::Group(multicast_group_id) => {
                let group = v1::MulticastGroupEntry { multicast_group_id, replicas: replicas() };
                replication(Replication::MulticastGroupEntry(group))
            }
            Self::Meter { id, port } => Kind::MeterEntry(v1::MeterEntry {
                meter_id: id,
                index: Some(v1::Index { index: port.into() }),
                config: content.and_then(meter_config),
            }),
            Self::Row { table, key, prefix } => Kind::TableEntry(v1::TableEntry {
                table_id: table.id,
                r#match: matches(table, key, prefix),
                action: content.and_then(table_action),
                ..Default::default()
            }),
        };
        Entity { entity: Some(kind) }
    }

    /// The requests that read every table, group and session.
    pub fn wildcards() -> Vec<Entity> {
        let table = |table: &Table| {
            let entry = v1::TableEntry { table_id: table.id, ..Default::default() };
            Entity { entity: Some(Kind::TableEntry(entry)) }
        };
        let replication = [Self::Session(0), Self::Group(0)].map(|slot| slot.entity(None));
        p4::TABLES.iter().map(table).chain(replication).collect()
    }

    /// What an entity that was read holds. `None` if it is empty, or none of our program's.
    pub fn read(entity: &Entity) -> Option<(Self, Content)> {
        match entity.entity.as_ref()? {
            Kind::TableEntry(entry) => read_row(entry),
            Kind::MeterEntry(entry) => {
                let (port, config) = (entry.index?.index.try_into().ok()?, entry.config?);
                let per_second = config.pir.try_into().ok()?;
                let rate = Content::Rate { per_second, burst: config.pburst.try_into().ok()? };
                Some((Self::Meter { id: entry.meter_id, port }, rate))
            }
            Kind::PacketReplicationEngineEntry(entry) => match entry.r#type.as_ref()? {
                Replication::MulticastGroupEntry(group) => {
                    Some((Self::Group(group.multicast_group_id), read_copies(&group.replicas)))
                }
                Replication::CloneSessionEntry(session) => {
                    Some((Self::Session(session.session_id), read_copies(&session.replicas)))
                }
            },
            Kind::CounterEntry(_) => None,
        }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Session(id) => write!(out, "clone session {id}"),
            Self::Group(id) => write!(out, "multicast group {id}"),
            Self::Meter { port, .. } => write!(out, "a meter of port {port}"),
            Self::Row { table, key, .. } => {
                write!(out, "{} {:x?}", table.name, &key[..table.widths.len()])
            }
        }
    }
}

fn replica(&(port, instance): &(PortNo, u16)) -> v1::Replica {
    v1::Replica { port_kind: Some(PortKind::EgressPort(port.into())), instance: instance.into() }
}

fn read_copies(replicas: &[v1::Replica]) -> Content {
    let copy = |replica: &v1::Replica| {
        let port = match replica.port_kind.as_ref()? {
            PortKind::EgressPort(port) => u128::from(*port),
            PortKind::Port(bytes) => decode(bytes)?,
        };
        Some((port.try_into().ok()?, replica.instance.try_into().ok()?))
    };
    let mut copies: Vec<_> = replicas.iter().filter_map(copy).collect();
    copies.sort();
    Content::Copies(copies)
}

fn meter_config(content: &Content) -> Option<v1::MeterConfig> {
    let &Content::Rate { per_second, burst } = content else { return None };
    let (rate, burst) = (per_second.into(), burst.into());
    Some(v1::MeterConfig { cir: rate, cburst: burst, pir: rate, pburst: burst })
}

fn matches(table: &Table, key: [u128; 2], prefix: u8) -> Vec<v1::FieldMatch> {
    let fields = (1..).zip(table.widths).zip(key).filter_map(|((field_id, &bits), value)| {
        let value = encode(value, bits);
        let kind = if !table.lpm || field_id as usize != table.widths.len() {
            FieldMatchType::Exact(v1::field_match::Exact { value })
        } else if prefix > 0 {
            FieldMatchType::Lpm(v1::field_match::Lpm { value, prefix_len: prefix.into() })
        } else {
            // P4Runtime 9.1.1: a match on anything is left out.
            return None;
        };
        Some(v1::FieldMatch { field_id, field_match_type: Some(kind) })
    });
    fields.collect()
}

fn table_action(content: &Content) -> Option<v1::TableAction> {
    let Content::Action { id, params } = content else { return None };
    let (_, widths) = p4::ACTION_WIDTHS.iter().find(|(known, _)| known == id)?;
    let params = (1..).zip(params).zip(*widths).map(|((param_id, &value), &bits)| {
        v1::action::Param { param_id, value: encode(value, bits) }
    });
    let action = v1::Action { action_id: *id, params: params.collect() };
    Some(v1::TableAction { r#type: Some(table_action::Type::Action(action)) })
}

fn read_row(entry: &v1::TableEntry) -> Option<(Slot, Content)> {
    let table = p4::TABLES.iter().find(|table| table.id == entry.table_id)?;
    let (mut key, mut prefix) = ([0; 2], 0);
    for field in &entry.r#match {
        let value = match field.field_match_type.as_ref()? {
            FieldMatchType::Exact(exact) => &exact.value,
            FieldMatchType::Lpm(lpm) => {
                prefix = lpm.prefix_len.try_into().ok()?;
                &lpm.value
            }
            _ => return None,
        };
        *key.get_mut((field.field_id as usize).checked_sub(1)?)? = decode(value)?;
    }
    let table_action::Type::Action(action) = entry.action.as_ref()?.r#type.as_ref()? else {
        return None;
    };
    let mut params = vec![0; action.params.len()];
    for param in &action.params {
        *params.get_mut((param.param_id as usize).checked_sub(1)?)? = decode(&param.value)?;
    }
    let content = Content::Action { id: action.action_id, params };
    (!entry.is_default_action).then_some((Slot::Row { table, key, prefix }, content))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{pipeline::tables::*, wire::MacAddr};

    #[test]
    fn what_is_written_reads_back_the_same() {
        let mac = MacAddr::from_bits(0x0200_0000_0001);
        let entries = [
            report_session(),
            flood_group([(2, false), (1, true)]),
            host_meter(3, 50),
            scoped::owned_ip(
                Vlan::NONE.with("10.0.0.1".parse().unwrap()),
                Some((Place::Port(1), Some(mac))),
            ),
            scoped::granted_ip(1, Vlan::NONE.with("0.0.0.0/0".parse().unwrap()), Grant::Routed),
            scoped::route(Vlan::LAST.with(mac), Some(Place::Port(1))),
            scoped::granted_ip(1, Vlan::NONE.with("::/0".parse().unwrap()), Grant::Routed),
        ];
        for (slot, content) in entries {
            let read = Slot::read(&slot.entity(content.as_ref()));
            assert_eq!(read, Some((slot, content.unwrap())));
        }
    }
}
