//! Every decision, with no I/O and no clock: an input and the time go in, commands come out.
//!
//! Each kind of state has one owner, which imports only those before it: `events`, `fabric`,
//! `ports`, `bindings`, `auth`, `links`, `dhcp`, `loops`, `monitor`, `routes`. [`Controller`] routes
//! between them.

pub mod api;
pub mod ask;
pub mod detail;
pub mod io;

mod auth;
mod bindings;
mod bucket;
mod controller;
mod defences;
mod dhcp;
mod env;
mod events;
mod fabric;
mod links;
mod loops;
mod monitor;
mod net;
mod ports;
mod routes;
mod store;
#[cfg(test)]
mod testing;
mod timers;

pub(crate) use auth::Datagram;
pub use controller::Controller;
pub use fabric::chassis;
pub(crate) use monitor::{Suggestion, suggest};
