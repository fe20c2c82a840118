//! How to reach a switch.

use std::{fmt, net::IpAddr, path::PathBuf};

use serde::{Deserialize, Deserializer, Serialize, de};

use super::{PortNo, numbers, port_set::port_numbers};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SwitchConfig {
    /// Its P4Runtime server, as `host:port`.
    pub address: String,
    #[serde(default)]
    pub device_id: u64,
    /// Its ports. More are added as the switch reports them.
    #[serde(default, deserialize_with = "read_ports", serialize_with = "numbers::write")]
    pub ports: Vec<PortNo>,
    /// Replaces the top-level `tls` for this switch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Transport>,
}

impl SwitchConfig {
    /// The host and port of `address`, if it has that form.
    pub fn host_and_port(&self) -> Option<(&str, u16)> {
        let (host, port) = self.address.rsplit_once(':')?;
        let port = port.parse().ok().filter(|&port| port != 0)?;
        if let Some(inner) = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            return inner.parse::<std::net::Ipv6Addr>().is_ok().then_some((inner, port));
        }
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        (!host.is_empty() && host.chars().all(allowed)).then_some((host, port))
    }

    /// Whether `address` is a loopback one.
    pub fn is_local(&self) -> bool {
        self.host_and_port().is_some_and(|(host, _)| match host.parse::<IpAddr>() {
            Ok(ip) => ip.to_canonical().is_loopback(),
            Err(_) => host.eq_ignore_ascii_case("localhost"),
        })
    }
}

/// What protects the control channel.
#[derive(Debug, Clone, PartialEq)]
pub enum Transport {
    /// Plaintext by choice, written `tls: false`. It draws no warning.
    Plain,
    Tls(TlsConfig),
}

/// PEM files. Relative paths start at the directory of the configuration file.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    /// The authority that signed the switch's certificate.
    pub ca: PathBuf,
    /// The controller's certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cert: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<PathBuf>,
    /// The name in the switch's certificate, where that is not the host of `address`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server_name: Option<String>,
}

impl Serialize for Transport {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Plain => out.serialize_bool(false),
            Self::Tls(tls) => tls.serialize(out),
        }
    }
}

impl<'de> Deserialize<'de> for Transport {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Transport;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("`false`, or the keys ca, cert and key")
            }

            fn visit_bool<E: de::Error>(self, on: bool) -> Result<Transport, E> {
                match on {
                    true => Err(E::custom("to turn TLS on, give the keys ca, cert and key")),
                    false => Ok(Transport::Plain),
                }
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Transport, A::Error> {
                TlsConfig::deserialize(de::value::MapAccessDeserializer::new(map))
                    .map(Transport::Tls)
            }
        }

        input.deserialize_any(Visitor)
    }
}

fn read_ports<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<PortNo>, D::Error> {
    let reader = numbers::Reader {
        expecting: "ports, such as `1-48` or `[1, 2, 5-8]`",
        parse: |text| port_numbers(text).map_err(|error| error.to_string()),
    };
    Ok(input.deserialize_any(&reader)?.into_iter().collect())
}
