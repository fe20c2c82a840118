//! `secap replay`.

use std::{collections::BTreeMap, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::{Global, keyword, print, suggest};
use crate::{
    config::{Mode, PortId, Settings, Vlans},
    lab::replay::{Judgement, Replay, Sender, Setup, Verdict},
    pipeline::DropReason,
    wire::Vlan,
};

#[derive(Subcommand)]
pub enum Command {
    /// Run a capture through the pipeline, and give each frame's verdict
    ///
    /// Each source MAC gets a port of its own, unless the configuration or --place gives it one.
    /// Routers behind a shared MAC are told apart by their source IP address.
    Replay(Options),
}

#[derive(Args)]
pub struct Options {
    /// A pcap or pcapng file, which may be compressed with gzip or zstd
    file: PathBuf,
    /// The mode of every port that the configuration gives no other [default: open]
    #[arg(long, value_parser = keyword(Mode::ALL, Mode::as_str), ignore_case = true)]
    mode: Option<Mode>,
    /// A controller configuration, for its modes, bindings, trust and shared addresses
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Put the sender with this source MAC or IP address on a port, as in 10.0.0.1=s1:2
    #[arg(long, value_name = "SENDER=PORT", value_parser = placement)]
    place: Vec<(Sender, PortId)>,
    /// Trust this sender's port to serve DHCP and to act as a router
    #[arg(long, value_name = "SENDER")]
    trust: Vec<Sender>,
    /// Print the configuration that would admit the capture, in place of the verdicts
    #[arg(long)]
    suggest: bool,
}

fn placement(text: &str) -> Result<(Sender, PortId), String> {
    let (sender, port) = text.split_once('=').ok_or("write it like 10.0.0.1=s1:2")?;
    Ok((sender.parse()?, super::filter::one_port(port)?))
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let Self::Replay(Options { file, mode, config, place, trust, suggest }) = self;
        let Settings { mut config, edge, .. } =
            config.as_deref().map(Settings::load).transpose()?.unwrap_or_default();
        config.mode = mode.unwrap_or(config.mode);
        let context = || format!("cannot replay {}", file.display());
        let setup =
            || Setup { config: config.clone(), placed: place.clone(), trusted: trust.clone() };
        let suggestion = || Replay::suggest(&file, setup(), edge.clone()).with_context(context);
        if suggest {
            suggest::show(global, &suggestion()?)?;
            return Ok(ExitCode::SUCCESS);
        }
        let mut replay = Replay::with_edge(&file, setup(), edge.clone()).with_context(context)?;

        crate::progress::say(format!("replaying {}", file.display()));
        let has_vlans = Vlans::new(&config, &edge).are_in_use();
        // Printed as they come, since a capture can be larger than memory.
        let mut totals: BTreeMap<_, u64> = BTreeMap::new();
        print::raw(if global.json {
            "[".into()
        } else {
            row(["FRAME", "PORT", "SOURCE", "VERDICT", "REASON"], has_vlans.then_some("VLAN"))
        })?;
        let end = loop {
            match replay.step() {
                Ok(Some(judgement)) => {
                    show(global, &judgement, has_vlans.then(|| replay.vlan()), totals.is_empty())?;
                    *totals.entry((judgement.verdict, judgement.reason)).or_default() += 1;
                }
                end => break end,
            }
        };
        if global.json {
            print::raw("\n]\n")?
        } else {
            summarise(&totals)?
        }
        for (cause, frames) in replay.skipped() {
            print::note(format_args!("{frames} of the frames were not replayed: {cause}"));
        }
        end.with_context(context)?;
        let notes = match totals.keys().any(|(verdict, _)| *verdict == Verdict::Drop) {
            true => suggestion()?.notes,
            false => Vec::new(),
        };
        notes.iter().for_each(|(_, note)| print::note(note));
        if !notes.is_empty() {
            print::note("help: --suggest prints a configuration with these settings");
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[derive(Serialize)]
struct InVlan<'a> {
    #[serde(flatten)]
    judgement: &'a Judgement,
    #[serde(skip_serializing_if = "Option::is_none")]
    vlan: Option<Vlan>,
}

fn row([frame, port, source, verdict, reason]: [&str; 5], vlan: Option<&str>) -> String {
    let vlan = vlan.map(|vlan| format!("{vlan:<6}")).unwrap_or_default();
    format!("{frame:<8}{port:<9}{vlan}{source:<19}{verdict:<12}{reason}\n")
}

/// `vlan` is `None` where the configuration has no VLANs, and so no column for them.
fn show(
    global: &Global,
    judgement: &Judgement,
    vlan: Option<Option<Vlan>>,
    is_first: bool,
) -> Result<()> {
    let Judgement { frame, port, verdict, reason, source } = judgement;
    if global.json {
        let comma = if is_first { "" } else { "," };
        let in_vlan = InVlan { judgement, vlan: vlan.flatten() };
        return print::raw(format!("{comma}\n{}", serde_json::to_string(&in_vlan)?));
    }
    let source = source.map_or("-".into(), |mac| mac.to_string());
    print::raw(row(
        [&frame.to_string(), &port.to_string(), &source, verdict.as_str(), reason.unwrap_or("-")],
        vlan.map(|vlan| vlan.map_or("-".into(), |vlan| vlan.to_string())).as_deref(),
    ))
}

fn summarise(totals: &BTreeMap<(Verdict, Option<&str>), u64>) -> Result<()> {
    print::line("")?;
    let rows = totals.iter().map(|(&(verdict, name), frames)| {
        let reason = name.and_then(DropReason::from_name);
        let why = reason.filter(|_| verdict == Verdict::Drop).map_or("", |reason| reason.explain());
        [frames.to_string(), verdict.to_string(), name.unwrap_or("").into(), why.into()]
    });
    print::table(&["frames", "verdict", "reason", "meaning"], rows)
}
