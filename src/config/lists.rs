//! Lists as people write them.

use std::{fmt, marker::PhantomData, net::IpAddr};

use ipnet::IpNet;
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{self, IntoDeserializer, value::SeqAccessDeserializer},
};

use super::{PortId, PortSet};

/// A list, whose brackets may be left out if it has one item.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(transparent)]
pub(crate) struct List<T>(pub Vec<T>);

impl<T> List<T> {
    /// `None` for no items, so that the key is left out.
    pub fn unless_empty(items: impl IntoIterator<Item = T>) -> Option<Self> {
        Some(Self(Vec::from_iter(items))).filter(|list| !list.0.is_empty())
    }

    pub fn items(list: Option<Self>) -> Vec<T> {
        list.map_or(Vec::new(), |list| list.0)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Visitor<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> de::Visitor<'de> for Visitor<T> {
            type Value = Vec<T>;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("one value, or a list such as `[a, b]`")
            }

            fn visit_unit<E: de::Error>(self) -> Result<Vec<T>, E> {
                Ok(Vec::new())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                T::deserialize(text.into_deserializer()).map(|one| vec![one])
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<Vec<T>, E> {
                T::deserialize(number.into_deserializer()).map(|one| vec![one])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items))
            }
        }

        input.deserialize_any(Visitor(PhantomData)).map(Self)
    }
}

/// A host's address. A prefix length after it is ignored: `ip address` shows one, so people copy it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "IpAddr")]
pub(crate) struct HostAddress(pub IpAddr);

impl From<HostAddress> for IpAddr {
    fn from(address: HostAddress) -> Self {
        address.0
    }
}

impl TryFrom<String> for HostAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match (text.parse(), text.parse::<IpNet>()) {
            (Ok(ip), _) => Ok(Self(ip)),
            (_, Ok(net)) if net != net.trunc() || net.prefix_len() + 1 >= net.max_prefix_len() => {
                Ok(Self(net.addr()))
            }
            (_, Ok(_)) => {
                Err(format!("{text} is a subnet, not an address; those go under `prefixes`"))
            }
            _ => Err(format!("{text:?} is not an IP address")),
        }
    }
}

/// For `deserialize_with`, as are the next two.
pub(crate) fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    Ok(List::deserialize(input)?.0)
}

pub(super) fn addresses<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpAddr>, D::Error> {
    Ok(list(input)?.into_iter().map(|HostAddress(ip)| ip).collect())
}

/// Ports and ranges of them.
pub(crate) fn ports<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<PortId>, D::Error> {
    let sets = list::<_, PortSet>(input)?.into_iter().map(|set| {
        let whole = || format!("{set} is a whole switch; name its ports, such as {set}:1-4");
        set.ports().ok_or_else(|| de::Error::custom(whole()))
    });
    Ok(sets.collect::<Result<Vec<_>, _>>()?.concat())
}
