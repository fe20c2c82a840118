//! The services as the switch serves them, and the messages of `proto/softswitch/served.proto`.

// The service's name on the wire is `gNMI`, and the generated types are named after it.
#![allow(non_camel_case_types)]

use crate::p4rt::gnmi;

pub use self::messages::*;

#[allow(clippy::enum_variant_names)]
mod messages {
    tonic::include_proto!("softswitch");
}

tonic::include_proto!("gnmi.gNMI");
tonic::include_proto!("p4.v1.P4Runtime");
