//! Flooding, and the copy to the controller.

use crate::{
    config::{CPU_PORT, PortNo},
    pipeline::{Content, Entry, Slot, p4},
};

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
