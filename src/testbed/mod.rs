//! Topologies, and what runs them: namespaces, Docker, or memory on virtual time.

pub mod memory;
mod network;
mod ready;
mod real;
mod topology;

pub use memory::Memory;
pub use network::{Captured, Network, Relay, Wait};
pub(crate) use real::Running;
pub use real::{Forbidden, Images, Plan, Target, Testbed, supervise};
pub use topology::{Host, Topology};
