//! Commands that check a setup.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Result;
use clap::Subcommand;

use serde_json::{Value, json};

use super::{Global, print, words};
use crate::{
    config::{Settings, doubts, read_yaml},
    daemon,
    doctor::{self, Finding, Outcome},
    testbed::Topology,
};

#[derive(Subcommand)]
pub enum Command {
    /// Validate a configuration or a topology file, and print what it means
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
            Self::Check { file } if is_topology(&file) => check_topology(global, &file)?,
            Self::Check { file } => {
                let settings = Settings::load(&file)?;
                let unreadable = daemon::check_certificates(&file, &settings.config).err();
                let unreadable = unreadable
                    .map(|error| format!("{error:#}; the controller does not start without it"));
                print::warnings(
                    [doubts(&file), settings.warnings(), Vec::from_iter(unreadable)].concat(),
                );
                global
                    .show(&settings, |all| print::line(serde_saphyr::to_string(all)?.trim_end()))?;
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

/// Both kinds of file have the keys `hosts` and `links`, but in other shapes.
fn is_topology(file: &Path) -> bool {
    let Ok(Value::Object(keys)) = read_yaml(file) else { return false };
    let is_topologys = |(key, value): (&String, &Value)| match key.to_lowercase().as_str() {
        "controller" | "unplugged" => true,
        "links" => value.is_array(),
        "hosts" => value.as_object().is_some_and(|hosts| hosts.values().any(Value::is_object)),
        _ => false,
    };
    !keys.keys().any(|key| key.eq_ignore_ascii_case("switches")) && keys.iter().any(is_topologys)
}

fn check_topology(global: &Global, file: &Path) -> Result<()> {
    // As a path, so that a file called `paper` is not taken for the built-in topology.
    let (topology, edge) = Topology::with_edge(&Path::new(".").join(file).to_string_lossy())?;
    let settings = Settings::new(topology.config.clone(), edge);
    print::warnings([doubts(file), settings.warnings()].concat());
    let Topology { hosts, links, unplugged, .. } = &topology;
    let all =
        json!({"hosts": hosts, "links": links, "unplugged": unplugged, "controller": settings});
    global.show(&all, |_| {
        let rows = hosts.iter().map(|host| {
            [
                host.name.clone(),
                host.port.to_string(),
                host.mac.to_string(),
                words::joined(&host.ips),
            ]
        });
        print::table(&["host", "port", "mac", "addresses"], rows)?;
        let cables = links.iter().map(|[a, b]| ("link", format!("{a} - {b}")));
        let switches = ("switches", words::joined(topology.switches()));
        print::line("")?;
        print::fields(
            &[vec![switches], cables.collect(), vec![("unplugged", words::joined(unplugged))]]
                .concat(),
        )
    })
}

fn show_findings(findings: &[Finding]) -> Result<()> {
    let rows = findings.iter().flat_map(|Finding { subject, check, result, detail, help }| {
        let row = [subject.clone(), check.to_string(), result.to_string(), detail.clone()];
        let advice = |help| [" ".into(), " ".into(), " ".into(), format!("help: {help}")];
        [row].into_iter().chain(help.as_ref().map(advice))
    });
    print::table(&["subject", "check", "result", "detail"], rows)
}
