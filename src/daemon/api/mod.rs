//! The management API: gRPC on a Unix socket.
//!
//! Each [`Request`](crate::control::api::Request) has an `rpc` of its own. Every other
//! [`Ask`](crate::control::ask::Ask) travels as JSON, and so needs nothing here.

mod client;
mod convert;
mod server;

pub use client::Client;
pub use server::{bind, serve};

mod pb {
    tonic::include_proto!("secap.v1");
}

/// The trailer that holds a refusal's advice.
const HELP: &str = "secap-help-bin";

/// Calls `$with!` on every request of the controller: its variant, method, message and reply.
macro_rules! requests {
    ($with:ident) => {
        $with! {
            Status {} => get_status(GetStatusRequest) -> Status;
            Ports {} => list_ports(ListPortsRequest) -> Ports;
            Links {} => list_links(ListLinksRequest) -> Links;
            Hosts {} => list_hosts(ListHostsRequest) -> Hosts;
            Registers { switch, name, port } => read_registers(ReadRegistersRequest) -> Registers;
            SetRegister { port, name, value } => set_register(SetRegisterRequest) -> Done;
            SetMode { switch, port, mode } => set_mode(SetModeRequest) -> Done;
            SetProfile { profile } => set_profile(SetProfileRequest) -> Done;
            SetVariance { variance } => set_variance(SetVarianceRequest) -> Done;
            Bind { port, mac, ips } => bind(BindRequest) -> Done;
            Unlock { port } => unlock(UnlockRequest) -> Done;
            Block { port } => block(BlockRequest) -> Done;
            Unblock { port } => unblock(UnblockRequest) -> Done;
        }
    };
}
use requests;
