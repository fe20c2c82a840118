//! Commands that check a setup before it runs.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Subcommand;

use super::{Global, print};
use crate::config::Config;

#[derive(Subcommand)]
pub enum Command {
    /// Validate a controller configuration, and print it with its defaults
    Check { file: PathBuf },
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let Self::Check { file } = self;
        let config = Config::load(&file)?;
        print::warnings(config.warnings());
        global.show(&config, |config| print::line(serde_saphyr::to_string(config)?.trim_end()))?;
        Ok(ExitCode::SUCCESS)
    }
}
