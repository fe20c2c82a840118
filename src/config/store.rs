//! Where the controller keeps its records.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Invalid, TlsConfig};

/// With no `etcd`, the store is a SQLite file in the state directory.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StoreConfig {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub etcd: Option<EtcdConfig>,
}

/// The cluster that holds the store and elects the primary.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EtcdConfig {
    /// Each member's client address: `host:port`, or a URL as etcd writes it.
    pub endpoints: Vec<String>,
    /// What every key of this network begins with.
    pub prefix: String,
    /// How long a silent primary keeps its place.
    #[serde(with = "humantime_serde")]
    pub lease: Duration,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsConfig>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub password_file: Option<PathBuf>,
}

impl Default for EtcdConfig {
    fn default() -> Self {
        Self {
            endpoints: Vec::new(),
            prefix: "/secap".into(),
            // The shortest that etcd grants with its usual election timeout.
            lease: Duration::from_secs(2),
            tls: None,
            user: None,
            password_file: None,
        }
    }
}

/// An endpoint's scheme, if it has one, and its `host:port`.
fn split(endpoint: &str) -> (Option<&str>, &str) {
    match endpoint.split_once("://") {
        Some((scheme, address)) => (Some(scheme), address.trim_end_matches('/')),
        None => (None, endpoint),
    }
}

impl EtcdConfig {
    /// Each member's `host:port`.
    pub fn addresses(&self) -> impl Iterator<Item = &str> {
        self.endpoints.iter().map(|endpoint| split(endpoint).1)
    }

    fn validate(&self) -> Result<(), Invalid> {
        let at = |key: &str, message: String| Invalid::new(&[&"store", &"etcd", &key], message);
        if self.endpoints.is_empty() {
            return Err(at("endpoints", "no member of etcd is named".into())
                .help("list them like [10.0.0.1:2379, 10.0.0.2:2379, 10.0.0.3:2379]"));
        }
        for (index, endpoint) in self.endpoints.iter().enumerate() {
            let (scheme, address) = split(endpoint);
            let is_address = address.rsplit_once(':').is_some_and(|(host, port)| {
                !host.is_empty() && !host.contains([',', ' ', '/']) && port.parse::<u16>().is_ok()
            });
            let fault = match (scheme, &self.tls) {
                _ if !is_address => "is not `host:port`",
                (None, _) | (Some("http"), None) | (Some("https"), Some(_)) => continue,
                (Some("http"), Some(_)) => "is plain HTTP, but `tls` is set",
                (Some("https"), None) => {
                    "needs `tls.ca`, the authority that signed etcd's certificate"
                }
                _ => "is neither http nor https",
            };
            let message = format!("{endpoint:?} {fault}");
            return Err(Invalid::new(&[&"store", &"etcd", &"endpoints", &index], message));
        }
        if self.prefix.trim_end_matches('/').is_empty() {
            return Err(at("prefix", "it is empty".into()).help("write it like /secap"));
        }
        if self.lease.subsec_nanos() != 0 || !(1..=3600).contains(&self.lease.as_secs()) {
            return Err(at("lease", "it is not a whole number of seconds from 1s to 1h".into()));
        }
        if self.tls.as_ref().is_some_and(|tls| tls.cert.is_some() != tls.key.is_some()) {
            return Err(at("tls", "`cert` and `key` go together".into()));
        }
        if self.user.is_some() != self.password_file.is_some() {
            let given = if self.user.is_some() { "user" } else { "password_file" };
            return Err(at(given, "`user` and `password_file` go together".into()));
        }
        Ok(())
    }
}

impl StoreConfig {
    pub(super) fn is_default(&self) -> bool {
        self.etcd.is_none()
    }

    pub(super) fn validate(&self) -> Result<(), Invalid> {
        self.etcd.iter().try_for_each(EtcdConfig::validate)
    }

    /// Relative paths start at the directory of the configuration `file`.
    pub(super) fn resolve_paths(&mut self, file: &Path) {
        let Some(EtcdConfig { tls, password_file, .. }) = &mut self.etcd else { return };
        let file = std::path::absolute(file).unwrap_or_else(|_| file.into());
        let of_tls = tls.iter_mut().flat_map(|TlsConfig { ca, cert, key, .. }| {
            [Some(ca), cert.as_mut(), key.as_mut()].into_iter().flatten()
        });
        for path in of_tls.chain(password_file) {
            *path = file.with_file_name("").join(&path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(etcd: &str) -> Result<(), Invalid> {
        serde_saphyr::from_str::<StoreConfig>(&format!("etcd: {{{etcd}}}")).unwrap().validate()
    }

    #[test]
    fn endpoints_are_addresses_or_urls() {
        assert_eq!(check("endpoints: ['a:1', 'http://[::1]:2379/']"), Ok(()));
        assert_eq!(check("endpoints: ['a:1', 'https://b:2'], tls: {ca: ca.pem}"), Ok(()));
    }

    #[test]
    fn a_bad_value_is_refused_with_its_key() {
        for (etcd, cause) in [
            ("", "store.etcd.endpoints: no member"),
            ("endpoints: [a]", "endpoints.0: \"a\" is not `host:port`"),
            ("endpoints: ['a:1,b:2']", "is not `host:port`"),
            ("endpoints: ['a:1', 'https://b:2']", "endpoints.1: \"https://b:2\" needs `tls.ca`"),
            ("endpoints: ['http://a:1'], tls: {ca: c}", "is plain HTTP"),
            ("endpoints: ['a:1'], lease: 500ms", "store.etcd.lease"),
            ("endpoints: ['a:1'], prefix: /", "store.etcd.prefix"),
            ("endpoints: ['a:1'], user: me", "go together"),
        ] {
            let error = check(etcd).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
