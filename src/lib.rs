//! SECAP stops topology poisoning in the data plane: a P4 program, its P4Runtime controller,
//! a switch that runs the program, and a testbed to try them in.
//!
//! Modules import only from those below them in this order: [`cli`], `lab`, `testbed`, `daemon`,
//! [`why`], [`control`], `pipeline`, `softswitch`, `p4rt`, [`config`], [`wire`].

pub mod cli;

pub mod config;

pub mod control;

pub mod daemon;

pub mod doctor;

pub mod lab;

pub mod p4rt;
pub mod pipeline;
mod priority;
mod progress;
pub mod softswitch;

pub mod testbed;

pub mod why;

pub mod wire;
