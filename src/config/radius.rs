//! Port authentication: the methods, and the RADIUS servers that decide.

use std::{fmt, fs, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use super::{EdgeConfig, Invalid, keywords};

keywords! {
    /// How a host on a port with `auth` proves who it is.
    #[non_exhaustive]
    Method, "a way to authenticate" {
        /// IEEE 802.1X: its supplicant speaks EAP with the server.
        Dot1x = "dot1x",
        /// MAC authentication bypass: the server is asked about its MAC.
        Mab = "mab",
    }
}

keywords! {
    /// What becomes of a new host while no server answers. Hosts that are in stay in.
    #[derive(Default)]
    #[non_exhaustive]
    WhenDead, "a thing to do without a server" {
        #[default]
        Closed = "closed",
        /// It is let into the port's own VLAN, until a server can be asked.
        Open = "open",
    }
}

/// The secret shared with the servers. It is never printed or serialised.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub(crate) fn reveal(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("(secret)")
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RadiusConfig {
    /// `host:port` each, the preferred one first.
    #[serde(deserialize_with = "super::lists::list")]
    pub servers: Vec<String>,
    pub secret_file: PathBuf,
    /// What [`Settings::load`](super::Settings::load) has read from `secret_file`.
    #[serde(skip)]
    pub secret: Secret,
    /// How long a server has to answer. A request is sent three times.
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    /// How long a supplicant has to answer. It too is asked three times.
    #[serde(with = "humantime_serde")]
    pub supplicant_timeout: Duration,
    /// How long a host that has failed must wait before it may try again.
    #[serde(with = "humantime_serde")]
    pub quiet: Duration,
    /// How often a host proves itself again, unless the server gives a Session-Timeout.
    #[serde(with = "humantime_serde")]
    pub reauthenticate: Duration,
    /// How long a host's addresses are kept for it after its session has ended.
    #[serde(with = "humantime_serde")]
    pub hold: Duration,
    pub when_dead: WhenDead,
}

impl Default for RadiusConfig {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            secret_file: PathBuf::new(),
            secret: Secret::default(),
            timeout: Duration::from_secs(1),
            supplicant_timeout: Duration::from_secs(2),
            quiet: Duration::from_secs(10),
            reauthenticate: Duration::from_secs(3600),
            hold: Duration::from_secs(7 * 24 * 3600),
            when_dead: WhenDead::Closed,
        }
    }
}

impl RadiusConfig {
    /// Reads `secret_file`: one line, less any byte-order mark and the blanks around it.
    pub(crate) fn read_secret(&mut self) -> Result<(), Invalid> {
        let file = self.secret_file.display();
        let invalid = |message: String| Invalid::new(&[&"radius", &"secret_file"], message);
        let bytes = fs::read(&self.secret_file)
            .map_err(|error| invalid(format!("cannot read {file}: {error}")))?;
        let secret = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        if secret.is_empty() || secret.iter().any(|byte| b"\0\r\n".contains(byte)) {
            return Err(invalid(format!("{file} does not hold one line of plain text"))
                .help("put the secret alone in it, as the server has it"));
        }
        self.secret = Secret::new(secret);
        Ok(())
    }

    fn validate(&self) -> Result<(), Invalid> {
        if self.servers.is_empty() {
            return Err(Invalid::new(&[&"radius", &"servers"], "there is no server"));
        }
        for (index, server) in self.servers.iter().enumerate() {
            let is_whole = server.rsplit_once(':').is_some_and(|(host, port)| {
                let is_plain = !host.contains([':', ' ', '/']) || host.ends_with(']');
                !host.is_empty() && is_plain && port.parse::<u16>().is_ok_and(|port| port != 0)
            });
            if !is_whole {
                let message = format!("{server:?} is not host:port");
                return Err(Invalid::new(&[&"radius", &"servers", &index], message)
                    .help("write it like 192.0.2.5:1812 or \"[2001:db8::5]:1812\""));
            }
        }
        if self.secret_file.as_os_str().is_empty() {
            return Err(Invalid::new(&[&"radius"], "it has no `secret_file`")
                .help("name a file that holds the secret shared with the servers"));
        }
        let (short, year) = (Duration::from_millis(10), Duration::from_secs(365 * 24 * 3600));
        let (second, minute) = (Duration::from_secs(1), Duration::from_secs(60));
        [
            ("timeout", self.timeout, short..=minute),
            ("supplicant_timeout", self.supplicant_timeout, short..=minute),
            ("quiet", self.quiet, second..=year),
            ("reauthenticate", self.reauthenticate, second..=year),
            ("hold", self.hold, Duration::ZERO..=year),
        ]
        .into_iter()
        .try_for_each(|(key, time, range)| {
            super::validate::duration(&[&"radius", &key], time, range)
        })
    }
}

pub(super) fn validate(edge: &EdgeConfig, plan: &[[super::PortId; 2]]) -> Result<(), Invalid> {
    let wholes = edge.switches.iter().map(|(name, (_, port))| (name.to_string(), port));
    let ports = edge.ports.iter().map(|(id, port)| (id.to_string(), port)).chain(wholes);
    for (id, port) in ports.filter(|(_, port)| !port.auth.is_empty()) {
        let message = if edge.radius.is_none() {
            "there is no `radius` section to say which servers decide"
        } else if !port.vlans.is_empty() {
            "a trunk cannot authenticate; the server gives each host its VLAN"
        } else if port.group.is_some() {
            "a port in a group cannot authenticate; an authenticated host moves at once anyway"
        } else if plan.iter().flatten().any(|end| end.to_string() == id) {
            "the port is in `links.plan`, and a port that authenticates never becomes a link"
        } else if (1..port.auth.len()).any(|at| port.auth[..at].contains(&port.auth[at])) {
            "a method is listed twice"
        } else {
            continue;
        };
        return Err(Invalid::new(&[&"ports", &id, &"auth"], message));
    }
    edge.radius.as_ref().map_or(Ok(()), RadiusConfig::validate)
}
