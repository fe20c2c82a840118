//! `secap suggest`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Value, json};

use super::{Global, print};
use crate::{
    config::Settings,
    control::{self, Suggestion},
    daemon,
};

#[derive(Subcommand)]
pub enum Command {
    /// Print the configuration that would admit the network as monitor mode has seen it
    ///
    /// Run the controller with `enforce: false` first. Review the result before you use it: whatever
    /// was forged meanwhile is part of it. `secap unlock PORT` forgets what one port was seen to do.
    Suggest {
        /// The controller's configuration, to add to [default: the testbed's]
        #[arg(short, long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let (Self::Suggest { config }, dir) = (self, global.dir());
        let records = daemon::stored_records(&dir)?;
        let of_testbed = || Some(dir.join("testbed.yaml")).filter(|file| file.exists());
        let Some(file) = config.or_else(of_testbed) else {
            anyhow::bail!(
                "no testbed runs here\n  help: name the controller's configuration with -c"
            );
        };
        let suggestion = control::suggest(Settings::load(&file)?, records)?;
        if suggestion.macs.is_empty() {
            print::note(
                "no monitored port has sent anything; set `enforce: false`, then `secap reload`",
            );
        }
        show(global, &suggestion)?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Leaves out the keys that have their default values.
fn prune(value: &mut Value, usual: &Value) {
    if let Value::Object(keys) = value {
        keys.retain(|key, value| {
            let differs = usual.get(key) != Some(value);
            prune(value, &usual[key]);
            differs
        });
    }
}

pub fn show(global: &Global, Suggestion { settings, notes, .. }: &Suggestion) -> Result<()> {
    let mut configuration = serde_json::to_value(settings)?;
    prune(&mut configuration, &serde_json::to_value(Settings::default())?);
    if global.json {
        let notes = notes.iter().map(|(port, note)| json!({"port": port, "note": note}));
        return print::json(
            &json!({"notes": Vec::from_iter(notes), "configuration": configuration}),
        );
    }
    notes.iter().try_for_each(|(port, note)| print::line(format_args!("# {port}: {note}")))?;
    print::line(serde_saphyr::to_string(&configuration)?.trim_end())
}
