//! The embedded switch and the P4Runtime client, by themselves and against BMv2.

mod bench;
mod clients;
mod conformance;
mod differential;
mod features;
mod interfaces;
mod loading;
mod script;
mod service;
#[path = "../stratum/mod.rs"]
mod stratum;
mod support;
mod threads;
mod tls;
mod traffic;
