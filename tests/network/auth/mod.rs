//! 802.1X and MAC authentication, against a server and a supplicant that the tests play.

mod identities;
mod sessions;
pub mod support;
