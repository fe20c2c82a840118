//! The store in etcd, which also elects the primary.
//!
//! The primary is whoever holds one key under a lease. Each of its transactions rewrites that key,
//! and applies only if nobody else has. So neither a deposed primary nor a late copy of a request
//! can change anything.

mod cluster;
mod copy;
mod keeper;
mod layout;
mod seat;
mod tenure;
mod transfer;

pub use self::{
    cluster::check_files,
    copy::{leave as leave_copy, require_copy_or_empty},
    keeper::{Etcd, News},
    layout::Snapshot,
    tenure::Tenure,
    transfer::{move_from_etcd, move_to_etcd},
};

/// Only the clients are used.
#[allow(dead_code)]
mod pb {
    tonic::include_proto!("etcdserverpb");
}
