//! Routes, flooding, and the copy to the controller.

use super::{Place, member};
use crate::{
    config::{CPU_PORT, PortNo},
    pipeline::{Content, Entry, Slot, mac_bits, p4},
    wire::MacAddr,
};

/// Frames for a MAC with no route are flooded; those routed `Elsewhere` are discarded.
pub fn route(mac: MacAddr, out: Option<Place>) -> Entry {
    let action = out.map(|out| p4::Forward { port: out.number() });
    (Slot::row(&p4::ROUTE, mac_bits(mac), 0), action.map(Content::action))
}

/// Lets a source's floods leave by ports that have never had a host.
pub fn announced(mac: MacAddr, present: bool) -> Entry {
    member(Slot::row(&p4::ANNOUNCED, mac_bits(mac), 0), present)
}

/// The ports that floods leave by, and for each whether it is an untrusted edge port.
pub fn flood_group(ports: impl IntoIterator<Item = (PortNo, bool)>) -> Entry {
    let instance = |edge| if edge { p4::EDGE_COPY } else { p4::EDGE_COPY + 1 };
    let mut copies: Vec<_> = ports.into_iter().map(|(port, edge)| (port, instance(edge))).collect();
    copies.sort();
    (Slot::Group(p4::FLOOD_GROUP.into()), Some(Content::Copies(copies)))
}

pub fn report_session() -> Entry {
    (Slot::Session(p4::REPORT_SESSION), Some(Content::Copies(vec![(CPU_PORT, 1)])))
}
