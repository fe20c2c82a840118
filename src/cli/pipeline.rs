//! `secap pipeline`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Subcommand;

use super::{Global, print};

#[derive(Subcommand)]
pub enum Command {
    /// Work on the P4 program
    #[command(subcommand)]
    Pipeline(Action),
}

#[derive(Subcommand)]
pub enum Action {
    /// Recompile the P4 program with p4c from PATH, or else from its Docker image
    Build {
        /// The directory of the P4 sources
        #[arg(long, default_value = "p4src")]
        source: PathBuf,
        /// The image to use when p4c is not on PATH
        #[arg(long, env = "SECAP_P4C_IMAGE", default_value = "p4lang/p4c")]
        image: String,
    },
}

impl Command {
    pub fn run(self, _: &Global) -> Result<ExitCode> {
        let Self::Pipeline(Action::Build { source, image }) = self;
        crate::pipeline::compile(&source, &image)?;
        print::line(format_args!("compiled {}; build secap again to use it", source.display()))?;
        Ok(ExitCode::SUCCESS)
    }
}
