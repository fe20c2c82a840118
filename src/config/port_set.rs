//! Several ports of one switch, as the command line and the keys under `ports` name them.

use std::{collections::BTreeSet, fmt, str::FromStr};

use super::{BadName, CPU_PORT, PortId, PortNo, SwitchName};
use crate::wire::serde_as_text;

/// A port (`s1:2`), some ports (`s1:1-24,48`) or a whole switch (`s1`).
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortSet {
    switch: SwitchName,
    numbers: Option<BTreeSet<PortNo>>,
}

impl PortSet {
    pub fn switch(&self) -> &SwitchName {
        &self.switch
    }

    /// `None` for a whole switch.
    pub fn ports(&self) -> Option<Vec<PortId>> {
        Some(self.numbers.as_ref()?.iter().map(|&number| self.switch.port(number)).collect())
    }

    /// Its port, if it names exactly one.
    pub fn single(&self) -> Option<PortId> {
        self.ports().filter(|ports| ports.len() == 1)?.pop()
    }

    pub fn contains(&self, id: &PortId) -> bool {
        id.switch == self.switch && self.numbers.as_ref().is_none_or(|it| it.contains(&id.number))
    }

    /// Whether it has every port of `other`.
    pub fn includes(&self, other: &Self) -> bool {
        self.switch == other.switch
            && match (&self.numbers, &other.numbers) {
                (None, _) => true,
                (Some(ours), Some(theirs)) => ours.is_superset(theirs),
                (Some(_), None) => false,
            }
    }

    /// One set for each switch that has any of these ports.
    pub fn gather<'a>(ports: impl IntoIterator<Item = &'a PortId>) -> Vec<Self> {
        let ports: BTreeSet<_> = ports.into_iter().collect();
        let ports = Vec::from_iter(ports);
        let sets = ports.chunk_by(|one, next| one.switch == next.switch).map(|ports| Self {
            switch: ports[0].switch.clone(),
            numbers: Some(ports.iter().map(|id| id.number).collect()),
        });
        sets.collect()
    }
}

/// Reads numbers and ranges, such as `1-24, 49`.
pub(super) fn port_numbers(text: &str) -> Result<BTreeSet<PortNo>, BadName> {
    let number = |text: &str| text.trim().parse::<PortNo>().ok().filter(|&n| n < CPU_PORT);
    let mut ports = BTreeSet::new();
    for part in text.split(',').filter(|part| !part.trim().is_empty()) {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        match (number(first), number(last)) {
            (Some(first), Some(last)) if first <= last => ports.extend(first..=last),
            _ => {
                return Err(BadName(format!(
                    "{:?} is not a port from 0 to {}, or a range such as 1-48",
                    part.trim(),
                    CPU_PORT - 1
                )));
            }
        }
    }
    Ok(ports)
}

impl From<PortId> for PortSet {
    fn from(PortId { switch, number }: PortId) -> Self {
        Self { switch, numbers: Some([number].into()) }
    }
}

impl From<SwitchName> for PortSet {
    fn from(switch: SwitchName) -> Self {
        Self { switch, numbers: None }
    }
}

impl FromStr for PortSet {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let Some((switch, numbers)) = text.split_once(':') else {
            return Ok(text.parse::<SwitchName>()?.into());
        };
        let numbers = port_numbers(numbers)?;
        if numbers.is_empty() {
            return Err(BadName(format!(
                "{text:?} names no port; write it like s1:2, s1:1-24 or s1"
            )));
        }
        Ok(Self { switch: switch.parse()?, numbers: Some(numbers) })
    }
}

impl fmt::Display for PortSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.switch)?;
        let numbers: Vec<_> = self.numbers.iter().flatten().collect();
        for (index, run) in numbers.chunk_by(|&&one, &&next| one + 1 == next).enumerate() {
            out.write_str(if index == 0 { ":" } else { "," })?;
            match run {
                [first, .., last] => write!(out, "{first}-{last}")?,
                _ => write!(out, "{}", run[0])?,
            }
        }
        Ok(())
    }
}

serde_as_text!(PortSet);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_written_back_in_its_shortest() {
        for (text, shortest) in [("s1", "s1"), ("s1:02", "s1:2"), ("s1:9,1-3,4", "s1:1-4,9")] {
            assert_eq!(text.parse::<PortSet>().unwrap().to_string(), shortest);
        }
        for text in ["s1:", "s1:4-1", "s1:255", ":1", "s1:a"] {
            assert!(text.parse::<PortSet>().is_err(), "{text}");
        }
    }
}
