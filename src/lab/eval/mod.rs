//! The papers' experiments, run on this machine.

mod control_channel;
mod html;
mod intervals;
mod matrix;
mod memory;
mod overhead;
mod plot;
mod process;
mod relay;
mod report;
mod scale;
pub mod tcp;
mod titles;
mod variance;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

pub use report::{Report, Section, Table, cell_text};

use super::statistics::{median, quantile};
use crate::{
    config::keywords,
    control::api::{Request, Response},
    testbed::{Network, Plan, Target, Testbed, Topology, Wait},
};

keywords! {
    Experiment, "an experiment" {
        Overhead = "overhead",
        Variance = "variance",
        Relay = "relay",
        ControlChannel = "control-channel",
        Memory = "memory",
        Scale = "scale",
        Matrix = "matrix",
    }
}

/// What every experiment is given.
pub struct Lab {
    pub target: Target,
    /// Fewer samples and smaller networks.
    pub quick: bool,
    /// A user's CSV for `variance`, in place of a capture.
    pub intervals: Option<PathBuf>,
}

impl Lab {
    pub fn run(&self, experiment: Experiment) -> Result<Section> {
        let bar = crate::progress::bar(experiment.as_str());
        match experiment {
            Experiment::Overhead => overhead::run(self, &bar),
            Experiment::Variance => variance::run(self, &bar),
            Experiment::ControlChannel => control_channel::run(self, &bar),
            Experiment::Relay => relay::run(self, &bar),
            Experiment::Memory => memory::run(),
            Experiment::Scale => scale::run(self, &bar),
            Experiment::Matrix => matrix::run(self, &bar),
        }
    }

    /// The first in a quick run, and otherwise the second.
    fn pick<T>(&self, quick: T, full: T) -> T {
        if self.quick { quick } else { full }
    }

    fn testbed(&self, topology: Topology) -> Result<Testbed> {
        Testbed::temporary(Plan::new(topology, self.target)?)
    }
}

/// Waits until the switches hold all that the controller has decided.
fn settle(network: &mut dyn Network) -> Result<()> {
    let settled = network.wait_until(Duration::from_secs(120), |network| {
        Ok(matches!(network.request(Request::Status)?, Response::Status(now) if now.settled))
    })?;
    ensure!(settled, "the network did not settle");
    Ok(())
}
