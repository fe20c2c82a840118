//! The embedded switch and the P4Runtime client, by themselves and against BMv2.

mod conformance;
mod differential;
mod features;
mod interfaces;
mod loading;
mod script;
mod service;
mod support;
mod tls;
mod traffic;
