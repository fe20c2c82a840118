//! A constructor for each table's entries.

mod admission;
mod discovery;
mod forwarding;
mod ports;
mod released;
pub mod scoped;
mod standing;
mod variance;

pub use admission::*;
pub use discovery::*;
pub use forwarding::*;
pub use ports::*;
pub use released::*;
pub use scoped::{Grant, Place};
pub(crate) use standing::*;
pub use variance::*;

use super::{Content, Entry, Slot, p4};

/// An entry of a table that is a set.
fn member(slot: Slot, present: bool) -> Entry {
    (slot, present.then(|| Content::action(p4::NoAction {})))
}
