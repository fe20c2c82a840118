//! Running the controller, and looking after it.

use std::{
    io::{self, IsTerminal},
    os::fd::AsFd,
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use clap::{Subcommand, ValueEnum};
use tracing::Level;
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use super::{
    Global,
    change::{self, DryRun},
    print,
};
use crate::{
    control::{
        api::Severity,
        ask::{Ask, Asks},
    },
    daemon::{self, Client, Logged, Options},
};

#[derive(Subcommand)]
pub enum Command {
    /// Run the controller
    ///
    /// It stays in the foreground and logs to standard error; SECAP_LOG=warn keeps only warnings
    /// and alerts. SIGHUP reloads the configuration.
    Run {
        /// The configuration file
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
        /// Take over only when no switch has a primary controller
        #[arg(long)]
        standby: bool,
        /// How to write the log [default: text, or json with --json]
        #[arg(long, value_name = "FORMAT")]
        log_format: Option<LogFormat>,
        /// Serve HTTP on the listening socket that is standard input
        #[arg(long)]
        http_stdin: bool,
    },
    /// Make the controller read its configuration again; a bad file changes nothing
    Reload(DryRun),
    /// Copy the store to a new file, also while the controller runs
    Backup { file: PathBuf },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        match self {
            Self::Run { config, standby, log_format, http_stdin } => {
                start_log(log_format.map_or(global.json, |format| format == LogFormat::Json));
                let stdin = http_stdin.then(|| io::stdin().as_fd().try_clone_to_owned());
                daemon::run(Options {
                    config_file: config,
                    state_dir: global.dir(),
                    standby,
                    http_listener: stdin.transpose()?.map(Into::into),
                    on_event: log,
                })?;
            }
            Self::Reload(DryRun { dry_run }) => {
                reload(&mut Client::connect(&global.dir())?, dry_run)?
            }
            Self::Backup { file } => daemon::backup(&global.dir(), &file)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn reload(client: &mut Client, dry_run: bool) -> Result<()> {
    const ACTION: &str = "reload the configuration";
    if dry_run {
        return change::rehearse(client, ACTION, Ask::RehearseReload { settings: None }, &[])
            .map(change::tell);
    }
    let before = client.snapshot(Some(Vec::new()))?;
    print::warnings(client.reload()?);
    change::tell(change::report(client, ACTION, &before, &[]));
    Ok(())
}

fn start_log(json: bool) {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var("SECAP_LOG")
        .from_env_lossy();
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        // Its report of a failed write would panic on the same full disk.
        .log_internal_errors(false)
        .with_target(false);
    match json {
        true => log.json().flatten_event(true).init(),
        false => log.with_ansi(io::stderr().is_terminal()).init(),
    }
}

fn log(Logged { id, event }: &Logged) {
    macro_rules! at {
        ($level:expr) => {
            tracing::event!(
                $level,
                id,
                kind = %event.kind,
                switch = event.switch.as_ref().map(tracing::field::display),
                port = event.port.as_ref().map(tracing::field::display),
                reason = event.reason.as_ref().map(tracing::field::display),
                "{}",
                print::one_line(&event.message)
            )
        };
    }
    match event.severity {
        Severity::Info => at!(Level::INFO),
        Severity::Warning => at!(Level::WARN),
        Severity::Alert => at!(Level::ERROR),
    }
}
