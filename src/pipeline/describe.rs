//! A switch's entries in words, with the names and formats of the program's P4Info.

use std::net::{Ipv4Addr, Ipv6Addr};

use serde::Serialize;

use super::p4::{Mode, NOWHERE};
use crate::{
    p4rt::{
        config::{P4Info, Preamble},
        decode,
        v1::{
            self, Entity, entity::Entity as Kind, field_match::FieldMatchType,
            packet_replication_engine_entry::Type as Replication, replica::PortKind, table_action,
        },
    },
    wire::MacAddr,
};

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Described {
    pub table: String,
    /// Each as `name=value`.
    pub key: Vec<String>,
    pub action: String,
    pub parameters: Vec<String>,
}

/// The names that [`describe`] gives as `table`.
pub fn table_names(info: &P4Info) -> Vec<&str> {
    let tables =
        info.tables.iter().filter_map(|table| Some(table.preamble.as_ref()?.alias.as_str()));
    tables.chain(["multicast_group", "clone_session"]).collect()
}

/// `None` for what is none of our program's.
pub fn describe(info: &P4Info, entity: &Entity) -> Option<Described> {
    let copies = |table: &str, id: u32, replicas: &[v1::Replica]| {
        let ports = replicas.iter().filter_map(|replica| match replica.port_kind.as_ref()? {
            PortKind::EgressPort(port) => Some(format!("port={port}")),
            PortKind::Port(bytes) => Some(format!("port={}", decode(bytes)?)),
        });
        Described {
            table: table.into(),
            key: vec![format!("id={id}")],
            action: "copy".into(),
            parameters: ports.collect(),
        }
    };
    match entity.entity.as_ref()? {
        Kind::TableEntry(entry) => row(info, entry),
        Kind::PacketReplicationEngineEntry(entry) => Some(match entry.r#type.as_ref()? {
            Replication::MulticastGroupEntry(it) => {
                copies("multicast_group", it.multicast_group_id, &it.replicas)
            }
            Replication::CloneSessionEntry(it) => {
                copies("clone_session", it.session_id, &it.replicas)
            }
        }),
        _ => None,
    }
}

fn row(info: &P4Info, entry: &v1::TableEntry) -> Option<Described> {
    let has_id = |preamble: &Option<Preamble>, id| preamble.as_ref().is_some_and(|it| it.id == id);
    let table = info.tables.iter().find(|table| has_id(&table.preamble, entry.table_id))?;
    let key = table.match_fields.iter().map(|field| {
        let show = |bytes: &[u8]| value(&field.name, &field.annotations, field.bitwidth, bytes);
        let given = entry.r#match.iter().find(|given| given.field_id == field.id);
        let text = match given.and_then(|given| given.field_match_type.as_ref()) {
            Some(FieldMatchType::Exact(exact)) => show(&exact.value),
            Some(FieldMatchType::Lpm(lpm)) => {
                let address = show(&lpm.value);
                let mapping = if field.bitwidth == 128 && address.contains('.') { 96 } else { 0 };
                match lpm.prefix_len == field.bitwidth {
                    true => address,
                    false => format!("{address}/{}", lpm.prefix_len - mapping),
                }
            }
            Some(other) => format!("{other:?}"),
            None => "any".into(),
        };
        format!("{}={text}", field.name)
    });
    let table_action::Type::Action(call) = entry.action.as_ref()?.r#type.as_ref()? else {
        return None;
    };
    let action = info.actions.iter().find(|action| has_id(&action.preamble, call.action_id))?;
    let parameters = action.params.iter().filter_map(|param| {
        let given = call.params.iter().find(|given| given.param_id == param.id)?;
        Some(format!(
            "{}={}",
            param.name,
            value(&param.name, &param.annotations, param.bitwidth, &given.value)
        ))
    });
    Some(Described {
        table: table.preamble.as_ref()?.alias.clone(),
        key: key.collect(),
        action: action.preamble.as_ref()?.alias.clone(),
        parameters: parameters.collect(),
    })
}

fn value(name: &str, annotations: &[String], bits: i32, bytes: &[u8]) -> String {
    let Some(number) = decode(bytes) else { return format!("0x{}", hex::encode(bytes)) };
    let has_format =
        |format: &str| annotations.iter().any(|annotation| annotation.contains(format));
    match Mode::from_number(number) {
        // These let whoever reads them answer a link's challenges.
        _ if ["secret", "answer", "challenge", "token"].contains(&name) => "(hidden)".into(),
        _ if has_format("MAC_ADDRESS") => MacAddr::from_bits(number as u64).to_string(),
        _ if has_format("IPV4_ADDRESS") => Ipv4Addr::from_bits(number as u32).to_string(),
        _ if has_format("IPV6_ADDRESS") => Ipv6Addr::from_bits(number).to_canonical().to_string(),
        // Such a key has the VLAN above the port.
        _ if name == "port" && number >> 16 != 0 => {
            format!("{},vlan={}", number as u16, number >> 16)
        }
        _ if name == "port" && number == NOWHERE.into() => "elsewhere".into(),
        Some(mode) if name == "mode" => mode.name().replace('_', "-"),
        _ if bits > 64 || name == "enforced" => format!("{number:#x}"),
        _ => number.to_string(),
    }
}
