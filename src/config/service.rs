//! What the controller's process offers beside running the network.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

/// The live page, `/metrics` and `/healthz`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpConfig {
    pub enabled: bool,
    /// When absent: [`HttpConfig::DEFAULT_LISTEN`], or any free loopback port if that is taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listen: Option<SocketAddr>,
    /// Holds the token that requests must bring. Needed to listen beyond loopback.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_file: Option<PathBuf>,
    /// Names that the `Host` header may give, beside `localhost` and IP addresses.
    #[serde(skip_serializing_if = "Vec::is_empty", deserialize_with = "super::lists::list")]
    pub names: Vec<String>,
}

impl HttpConfig {
    pub const DEFAULT_LISTEN: SocketAddr =
        SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 9560);
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self { enabled: true, listen: None, token_file: None, names: Vec::new() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EventsConfig {
    /// How many of the newest events the store keeps.
    pub keep: u32,
}

impl Default for EventsConfig {
    fn default() -> Self {
        Self { keep: 100_000 }
    }
}
