//! The link checks, and the profile table that says what each counts for.
//! A new check is a file in this folder, and a row at the end of the table.

mod bidirectional;
mod bounce;
mod check;
mod duplicate;
mod flood;
mod full_size;
mod latency;
mod plan;
mod port_type;
pub mod round_trip;
mod signature;
mod stealth;
mod variance;
mod yardstick;

pub use self::{
    check::{Check, Cx, Finding, Word, view, waiting},
    variance::measures_jitter,
};
use crate::{
    config::{
        Config,
        Profile::{self, Layered, LinkGuard, Secap, Sldp, Spv, Topoguard},
        Use,
    },
    control::defences::Uses,
};

struct Row {
    name: &'static str,
    make: fn() -> Box<dyn Check>,
    /// The profiles under which a link must pass it, and those under which it only alerts.
    gates: &'static [Profile],
    alerts: &'static [Profile],
}

const fn row<C: Check + Default + 'static>(
    name: &'static str,
    gates: &'static [Profile],
    alerts: &'static [Profile],
) -> Row {
    Row { name, make: || Box::new(C::default()), gates, alerts }
}

/// Links are probed in this order. The switches keep a check's place in it, so add rows at the end.
const TABLE: &[Row] = &[
    row::<plan::Plan>("plan", Profile::ALL, &[]),
    row::<signature::Signature>("signature", &[Layered, Secap, Topoguard], &[]),
    row::<duplicate::Duplicate>("duplicate", &[Layered, Secap], &[Sldp]),
    row::<flood::Flood>("flood", &[LinkGuard, Sldp], &[Layered]),
    row::<port_type::PortType>("port_type", &[Layered, Secap, Topoguard], &[]),
    row::<bidirectional::Bidirectional>("bidirectional", &[Layered, Secap, LinkGuard, Sldp], &[]),
    row::<round_trip::RoundTrip>(round_trip::NAME, &[Layered], &[]),
    row::<variance::IntervalVariance>("variance", &[Secap], &[Layered]),
    row::<full_size::FullSize>(full_size::NAME, &[LinkGuard], &[Layered]),
    row::<bounce::Bounce>(bounce::NAME, &[LinkGuard], &[Layered]),
    // Under `layered` the round-trip bound does its work, and load cannot make that fail.
    row::<latency::Latency>("latency", &[LinkGuard], &[]),
    row::<stealth::Stealth>("stealth", &[Spv], &[Layered]),
];

pub fn all() -> Vec<(&'static str, Box<dyn Check>)> {
    TABLE.iter().map(|row| (row.name, (row.make)())).collect()
}

/// Each check's name, with its bit in a link's pass.
pub fn bits() -> impl Iterator<Item = (&'static str, u32)> {
    TABLE.iter().zip(0..u32::BITS).map(|(row, place)| (row.name, 1 << place))
}

/// What the configuration itself says of a check.
fn configured(config: &Config, name: &str) -> Option<Use> {
    config.links.checks.iter().find(|(check, _)| check.as_str() == name).map(|(_, &used)| used)
}

/// What each check counts for under a profile, with what the configuration sets over that.
pub fn uses(profile: Profile, config: &Config) -> Uses {
    let uses = TABLE.iter().filter(|row| (row.make)().applies(config)).map(|row| {
        let usual = match (row.gates.contains(&profile), row.alerts.contains(&profile)) {
            (true, _) => Use::Gate,
            (_, true) => Use::Alert,
            _ => Use::Off,
        };
        (row.name, configured(config, row.name).unwrap_or(usual))
    });
    uses.filter(|&(_, used)| used != Use::Off).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::LinkCheck;

    #[test]
    fn every_check_that_can_be_configured_has_a_row_and_every_row_a_bit() {
        assert!(LinkCheck::ALL.iter().all(|it| TABLE.iter().any(|row| row.name == it.as_str())));
        assert_eq!(bits().count(), TABLE.len());
    }
}
