//! Topologies, and what runs them: namespaces, Docker, or memory on virtual time.

mod network;
mod topology;

pub use network::{Captured, Network, Relay, Wait};
pub use topology::{Host, Topology};
