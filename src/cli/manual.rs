//! Shell completions and man pages, generated from the commands themselves.

use std::{fs, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;

use super::{Cli, Global, print};

#[derive(Subcommand)]
pub enum Command {
    /// Print a shell's completion script
    Completions { shell: Shell },
    /// Print the man page, or write one for each command into a directory
    Man { directory: Option<PathBuf> },
}

impl Command {
    pub fn run(self, _: &Global) -> Result<ExitCode> {
        let mut text = Vec::new();
        match self {
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut Cli::command(), "secap", &mut text);
            }
            Self::Man { directory: None } => {
                clap_mangen::Man::new(Cli::command()).render(&mut text)?
            }
            Self::Man { directory: Some(directory) } => fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
                .with_context(|| format!("cannot write man pages to {}", directory.display()))?,
        }
        print::raw(text)?;
        Ok(ExitCode::SUCCESS)
    }
}
