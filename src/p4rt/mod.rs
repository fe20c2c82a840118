//! P4Runtime and gNMI: the messages and a client. Knows nothing of SECAP.

mod bytes;
mod client;
mod error;
mod ports;
mod replication;
mod session;

pub use bytes::{decode, encode};
pub use client::{Client, Target, Tls, read_pem};
pub use error::{Error, ErrorKind};
pub use generated::{
    gnmi,
    google::rpc,
    p4::{config::v1 as config, v1},
};
pub use ports::{PortStatus, PortWatch, interface_path};
pub use session::{Event, Session, Standing, Writer};

/// The largest gRPC message that we take, from a switch or as one.
pub const MAX_MESSAGE: usize = 64 << 20;

/// Nested as the packages are, because generated code refers to its neighbours by relative path.
#[allow(clippy::large_enum_variant)]
mod generated {
    pub mod p4 {
        /// P4Runtime (`p4.v1`).
        pub mod v1 {
            tonic::include_proto!("p4.v1");
        }
        pub mod config {
            /// P4Info (`p4.config.v1`).
            pub mod v1 {
                tonic::include_proto!("p4.config.v1");
            }
        }
    }
    pub mod google {
        /// gRPC's rich status (`google.rpc`).
        pub mod rpc {
            tonic::include_proto!("google.rpc");
        }
    }
    /// gNMI.
    pub mod gnmi {
        tonic::include_proto!("gnmi");
    }
}
