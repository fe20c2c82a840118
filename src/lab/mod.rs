//! Things to try on a testbed: attack scenarios, and the replay of captures.

pub mod attacks;
pub mod eval;
pub mod flood;
pub mod frames;
pub mod relay;
pub mod replay;
pub mod statistics;
mod tunnel;
