//! Topologies, and what runs them: namespaces, Docker, or memory on virtual time.

pub mod memory;
mod network;
mod ready;
mod topology;

pub use memory::Memory;
pub use network::{Captured, Network, Relay, Wait};
pub use topology::{Host, Topology};
