//! Who may read: the `Host` check and the token.

use std::{fs, net::IpAddr};

use anyhow::{Context, Result, ensure};
use hyper::{
    HeaderMap,
    header::{AUTHORIZATION, HOST},
    http::uri::Authority,
};
use sha2::{Digest, Sha256};

use crate::config::HttpConfig;

const SHORTEST_TOKEN: usize = 16;

pub struct Guard {
    names: Vec<String>,
    /// Digests are compared, so the time taken says nothing about the token.
    token_digest: Option<[u8; 32]>,
}

impl Guard {
    pub fn new(config: &HttpConfig, listening_on: IpAddr) -> Result<Self> {
        let mut token_digest = None;
        if let Some(path) = &config.token_file {
            let text = fs::read_to_string(path)
                .with_context(|| format!("cannot read the token in {}", path.display()))?;
            let token = text.trim_start_matches('\u{feff}').trim();
            ensure!(
                token.len() >= SHORTEST_TOKEN && token.chars().all(|c| c.is_ascii_graphic()),
                "the token in {} is not one word of {SHORTEST_TOKEN} or more ASCII characters\n  \
                 help: make one with `openssl rand -hex 16`",
                path.display()
            );
            token_digest = Some(Sha256::digest(token).into());
        }
        ensure!(
            listening_on.is_loopback() || token_digest.is_some(),
            "listening on {listening_on} needs a token\n  help: set http.token_file"
        );
        Ok(Self { names: config.names.clone(), token_digest })
    }

    /// Another site can point a name of its own at us, but it cannot pose as an IP address.
    pub fn knows_host(&self, headers: &HeaderMap) -> bool {
        let authority = headers.get(HOST).map(|host| Authority::try_from(host.as_bytes()));
        let Some(Ok(authority)) = authority else { return false };
        let host = authority.host().trim_matches(['[', ']']);
        let mut names = self.names.iter().map(String::as_str).chain(["localhost"]);
        host.parse::<IpAddr>().is_ok() || names.any(|name| name.eq_ignore_ascii_case(host))
    }

    pub fn admits(&self, headers: &HeaderMap) -> bool {
        let given = || {
            let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| Sha256::digest(token.trim()).into())
        };
        self.token_digest.is_none() || self.token_digest == given()
    }
}
