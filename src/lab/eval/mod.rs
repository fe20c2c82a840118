//! The papers' experiments, run on this machine.

mod control_channel;
mod detection;
mod discovery;
mod html;
mod intervals;
mod matrix;
mod memory;
mod operations;
mod overhead;
mod plot;
mod process;
mod relay;
mod report;
mod scale;
mod stealth;
pub mod tcp;
mod titles;
mod trade_off;
mod validation;
mod variance;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail, ensure};
use indicatif::ProgressBar;

pub use report::{Report, Section, Table, cell_text};

use super::statistics::{mean_and_error, median, percent_and_error, quantile};
use crate::{
    config::{Profile, keywords},
    control::api::{LinkView, Request, Response},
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
            Experiment::Variance => {
                variance::run(self, &bar).and_then(|it| trade_off::add(it, self, &bar))
            }
            Experiment::ControlChannel => {
                control_channel::run(self, &bar).and_then(|it| discovery::add(it, self, &bar))
            }
            Experiment::Relay => {
                relay::run(self, &bar).and_then(|it| detection::add(it, self, &bar))
            }
            Experiment::Memory => memory::run().and_then(operations::add),
            Experiment::Scale => scale::run(self, &bar)
                .and_then(|it| validation::add(it, self, &bar))
                .and_then(|it| stealth::add(it, self, &bar)),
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

fn links(network: &mut dyn Network) -> Result<Vec<LinkView>> {
    let Response::Links(links) = network.request(Request::Links)? else { bail!("no links") };
    Ok(links)
}

/// One of the built-in shapes, under a profile.
fn shape(name: &str, profile: Profile) -> Result<Topology> {
    let mut topology: Topology = name.parse()?;
    topology.config.profile = profile;
    Ok(topology)
}

/// Waits until the switches hold all that the controller has decided.
fn settle(network: &mut dyn Network) -> Result<()> {
    let settled = network.wait_until(Duration::from_secs(120), |network| {
        Ok(matches!(network.request(Request::Status)?, Response::Status(now) if now.settled))
    })?;
    ensure!(settled, "the network did not settle");
    Ok(())
}
