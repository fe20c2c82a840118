//! The P4 programs in `programs/`, and entries for them by name.

use std::{fs, path::PathBuf};

use prost::Message;
use secap::p4rt::{
    config::{P4Info, Preamble},
    encode,
    v1::{
        Action, Entity, FieldMatch, ForwardingPipelineConfig, MulticastGroupEntry,
        PacketReplicationEngineEntry, Replica, TableAction, TableEntry, Update,
        action::Param,
        entity::Entity as Kind,
        field_match::{Exact, FieldMatchType},
        packet_replication_engine_entry,
        replica::PortKind,
        table_action,
        update::Type,
    },
};

pub struct Program(pub ForwardingPipelineConfig);

impl Program {
    pub fn path(name: &str, extension: &str) -> PathBuf {
        let home = PathBuf::from(env!("CARGO_MANIFEST_DIR"));
        home.join("tests/softswitch/programs").join(name).with_extension(extension)
    }

    pub fn load(name: &str) -> Self {
        let read = |extension| fs::read(Self::path(name, extension)).unwrap();
        let p4info = Some(P4Info::decode(&read("p4info.bin")[..]).unwrap());
        Self(ForwardingPipelineConfig { p4info, p4_device_config: read("json"), cookie: None })
    }

    /// Of a table, action, counter or meter.
    pub fn id(&self, name: &str) -> u32 {
        let info = self.0.p4info.as_ref().unwrap();
        let preambles = (info.tables.iter().map(|it| &it.preamble))
            .chain(info.actions.iter().map(|it| &it.preamble))
            .chain(info.counters.iter().map(|it| &it.preamble))
            .chain(info.meters.iter().map(|it| &it.preamble));
        preambles.flatten().find(|Preamble { alias, .. }| alias == name).expect(name).id
    }

    /// `key` has each field's ID and match.
    pub fn entry(
        &self,
        table: &str,
        key: Vec<(u32, FieldMatchType)>,
        action: &str,
        arguments: &[u128],
    ) -> TableEntry {
        let key = key
            .into_iter()
            .map(|(field_id, it)| FieldMatch { field_id, field_match_type: Some(it) });
        let params =
            (1..).zip(arguments).map(|(param_id, &it)| Param { param_id, value: bytes(it) });
        let action = Action { action_id: self.id(action), params: params.collect() };
        TableEntry {
            table_id: self.id(table),
            r#match: key.collect(),
            action: Some(TableAction { r#type: Some(table_action::Type::Action(action)) }),
            ..Default::default()
        }
    }

    /// What makes `l2.p4` serve the hosts that [`super::Net::plug`] puts on these ports.
    pub fn l2_updates(&self, ports: &[u16]) -> Vec<Update> {
        let routes = ports.iter().map(|&port| {
            let key = vec![(1, exact(0x0200_0000_0000 + u128::from(port)))];
            Kind::TableEntry(self.entry("route", key, "forward", &[port.into()]))
        });
        routes.chain([group(1, ports)]).map(|kind| update(Type::Insert, kind)).collect()
    }
}

pub fn bytes(value: u128) -> Vec<u8> {
    encode(value, 128 - value.leading_zeros())
}

pub fn exact(value: u128) -> FieldMatchType {
    FieldMatchType::Exact(Exact { value: bytes(value) })
}

/// Each with its port's number as its instance.
pub fn replicas(ports: &[u16]) -> Vec<Replica> {
    let replica = |port| Replica { port_kind: Some(PortKind::EgressPort(port)), instance: port };
    ports.iter().map(|&port| replica(port.into())).collect()
}

pub fn group(multicast_group_id: u32, ports: &[u16]) -> Kind {
    let group = MulticastGroupEntry { multicast_group_id, replicas: replicas(ports) };
    let r#type = Some(packet_replication_engine_entry::Type::MulticastGroupEntry(group));
    Kind::PacketReplicationEngineEntry(PacketReplicationEngineEntry { r#type })
}

pub fn update(change: Type, kind: Kind) -> Update {
    Update { r#type: change.into(), entity: Some(Entity { entity: Some(kind) }) }
}
