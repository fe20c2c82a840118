//! The names of switches and ports, and the keywords of the configuration.

use std::{cmp::Ordering, fmt, str::FromStr, sync::Arc};

use sha2::{Digest, Sha256};

use crate::wire::{MacAddr, serde_as_text};

/// A port's number on its switch.
pub type PortNo = u16;

/// The port by which frames pass between a switch and the controller. Others are numbered below it.
pub const CPU_PORT: PortNo = 255;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadName(pub String);

/// A switch's name: up to 32 letters, digits, `-`, `_` and `.`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SwitchName {
    /// The start of its sort key. Names key most of the controller's maps, and this spares nearly
    /// every comparison a look at the text.
    rank: u64,
    text: Arc<str>,
}

impl SwitchName {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn port(&self, number: PortNo) -> PortId {
        PortId { switch: self.clone(), number }
    }

    /// The switch's own MAC: the prefix of all switches, then a hash of the name.
    pub(crate) fn mac(&self) -> MacAddr {
        let digest = Sha256::digest(self.as_str());
        MacAddr::of_switch(u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]))
    }
}

/// Puts `s2` before `s10`.
fn sort_key(name: &str) -> impl Iterator<Item = u8> {
    let (stem, digits) = name.split_at(name.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    // A name's own bytes are all above any count of digits.
    stem.bytes().chain([digits.len() as u8]).chain(digits.bytes())
}

impl Ord for SwitchName {
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank.cmp(&other.rank).then_with(|| match self.text == other.text {
            true => Ordering::Equal,
            false => sort_key(&self.text).cmp(sort_key(&other.text)),
        })
    }
}

impl PartialOrd for SwitchName {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for SwitchName {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let starts_well = text.starts_with(|c: char| c.is_ascii_alphanumeric());
        if starts_well && text.len() <= 32 && text.chars().all(allowed) {
            let start = sort_key(text).chain(std::iter::repeat(0)).take(size_of::<u64>());
            let rank = start.fold(0, |rank, byte| rank << 8 | u64::from(byte));
            return Ok(Self { rank, text: text.into() });
        }
        Err(BadName(format!(
            "{text:?} is not a switch name; use up to 32 letters, digits, `-`, `_` and `.`"
        )))
    }
}

impl fmt::Display for SwitchName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.text)
    }
}

impl fmt::Debug for SwitchName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

serde_as_text!(SwitchName);

/// A port of a switch, written `s1:2`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId {
    pub switch: SwitchName,
    pub number: PortNo,
}

impl FromStr for PortId {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let (switch, number) = text
            .split_once(':')
            .ok_or_else(|| BadName(format!("{text:?} is not a port; write it like s1:2")))?;
        match number.parse() {
            Ok(number) if number < CPU_PORT => Ok(switch.parse::<SwitchName>()?.port(number)),
            _ => Err(BadName(format!(
                "{text:?} is not a port; its number must be from 0 to {}",
                CPU_PORT - 1
            ))),
        }
    }
}

impl fmt::Display for PortId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.switch, self.number)
    }
}

impl fmt::Debug for PortId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

serde_as_text!(PortId);

/// Declares an enum written as keywords, which are read in any letter case and with `_` for `-`.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident, $what:literal {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+
    }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $(#[$meta])*
        pub enum $name {
            $($(#[$variant_meta])* $variant,)+
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::config::BadName;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let plain = |word: &str| word.to_ascii_lowercase().replace('_', "-");
                let found = Self::ALL.iter().find(|one| plain(one.as_str()) == plain(text));
                found.copied().ok_or_else(|| {
                    let choices = [$($word),+].join(", ");
                    $crate::config::BadName(format!("{text:?} is not {}; use one of {choices}", $what))
                })
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(self.as_str())
            }
        }

        $crate::wire::serde_as_text!($name);
    };
}
pub(crate) use keywords;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_sort_as_people_count() {
        let mut ports = ["s10:1", "s2:10", "s2:9"].map(|text| text.parse::<PortId>().unwrap());
        ports.sort();
        assert_eq!(format!("{ports:?}"), "[s2:9, s2:10, s10:1]");
    }

    #[test]
    fn long_names_sort_as_short_ones_do() {
        let sorted =
            ["s", "s9", "s10", "s-1", "spine", "spine-row-9", "spine-row-10", "spine-rows"];
        let names = sorted.map(|text| text.parse::<SwitchName>().unwrap());
        assert!(names.is_sorted_by(|one, next| one < next));
    }

    #[test]
    fn the_cpu_port_cannot_be_named() {
        let error = "s1:255".parse::<PortId>().unwrap_err();
        assert!(error.to_string().contains("from 0 to 254"));
    }
}
