//! The embedded switch: runs p4c's BMv2 JSON as BMv2's `simple_switch` would. Knows nothing of
//! SECAP.
//!
//! `compile` turns the JSON into a `program`, `engine` runs frames through that, and `entities`
//! shows its state to a controller. [`Device`] is all of it in memory, and [`Server`] on
//! Linux interfaces.

mod bits;
mod compile;
mod device;
mod engine;
mod entities;
mod pipeline;
mod program;
mod served;
mod server;

pub use device::Device;
pub use pipeline::Output;
pub use server::{Options, Server, ServerTls};
