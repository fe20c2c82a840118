//! Commands that check a setup.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Subcommand;

use super::{Global, print};
use crate::{
    config::Settings,
    doctor::{self, Finding, Outcome},
};

#[derive(Subcommand)]
pub enum Command {
    /// Validate a controller configuration, and print it with its defaults
    Check { file: PathBuf },
    /// Examine this machine and the switches, and say how to fix what is wrong
    Doctor {
        /// Examine the switches of this configuration, instead of asking the controller about its own
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        match self {
            Self::Check { file } => {
                let config = Settings::load(&file)?;
                print::warnings(config.warnings());
                global
                    .show(&config, |all| print::line(serde_saphyr::to_string(all)?.trim_end()))?;
            }
            Self::Doctor { config } => {
                let findings = doctor::examine(&global.dir(), config.as_deref())?;
                global.show(&findings[..], show_findings)?;
                if findings.iter().any(|finding| finding.result == Outcome::Failed) {
                    return Ok(ExitCode::FAILURE);
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn show_findings(findings: &[Finding]) -> Result<()> {
    let rows = findings.iter().flat_map(|Finding { subject, check, result, detail, help }| {
        let row = [subject.clone(), check.to_string(), result.to_string(), detail.clone()];
        let advice = |help| [" ".into(), " ".into(), " ".into(), format!("help: {help}")];
        [row].into_iter().chain(help.as_ref().map(advice))
    });
    print::table(&["subject", "check", "result", "detail"], rows)
}
