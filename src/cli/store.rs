//! `secap store`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;

use super::{Global, print};
use crate::daemon;

#[derive(Subcommand)]
pub enum Command {
    /// Move the store between the state directory and etcd
    #[command(subcommand)]
    Store(Action),
}

#[derive(Subcommand)]
pub enum Action {
    /// Put the records and the key in etcd; stop the controllers first
    ToEtcd(Move),
    /// Bring the records and the key back from etcd; stop the controllers first
    FromEtcd(Move),
}

#[derive(Args)]
pub struct Move {
    /// The configuration file, which has `store.etcd`
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Overwrite a store that is there already
    #[arg(long)]
    replace: bool,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let (Self::Store(action), dir) = (self, global.dir());
        let (records, place) = match action {
            Action::ToEtcd(Move { config, replace }) => (
                daemon::move_to_etcd(&dir, &config, replace)?,
                "etcd; start the controllers".into(),
            ),
            Action::FromEtcd(Move { config, replace }) => (
                daemon::move_from_etcd(&dir, &config, replace)?,
                format!("{}; take `store.etcd` out of {}", dir.display(), config.display()),
            ),
        };
        global.show(&json!({ "records": records }), |_| {
            print::line(format_args!("{records} records and the key are in {place}"))
        })?;
        Ok(ExitCode::SUCCESS)
    }
}
