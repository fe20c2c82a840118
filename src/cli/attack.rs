//! `secap attack` and `secap demo`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Result, bail, ensure};
use clap::{Args, Subcommand};
use nix::sys::{
    signal::{SigSet, Signal},
    signalfd::{SfdFlags, SignalFd},
};
use serde_json::json;

use super::{Global, keyword, print};
use crate::{
    config::suggest,
    lab::attacks::{self, Attack, Run, Stage, Trial},
    testbed::{Forbidden, Network, Plan, Target, Testbed, Topology},
};

/// The attacks of the SECAP paper.
const DEMO: [&str; 8] = [
    "mac-spoof",
    "ip-spoof",
    "arp-poison",
    "host-hijack",
    "persona-hijack",
    "lldp-forge",
    "lldp-replay",
    "lldp-relay",
];

#[derive(Subcommand)]
pub enum Command {
    /// Start a testbed, attack it, show what was stopped, and clean up
    Demo(Demo),
    /// Attack the running testbed, first with its defences off and then with them on
    Attack {
        /// Scenarios, or `all`. With none, they are listed
        #[arg(value_name = "NAME")]
        names: Vec<String>,
    },
}

#[derive(Args)]
pub struct Demo {
    /// Run every scenario, not only those of the SECAP paper
    #[arg(long)]
    all: bool,
    /// Leave the testbed running, and print the address of its live page
    #[arg(long, conflicts_with = "memory")]
    keep: bool,
    /// Run in memory, on virtual time, even where namespaces are allowed
    #[arg(long, conflicts_with = "target")]
    memory: bool,
    /// What each switch runs
    #[arg(long, default_value_t, value_parser = keyword(Target::ALL, Target::as_str))]
    target: Target,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        match self {
            Self::Demo(demo) => demo.run(global),
            Self::Attack { names } if names.is_empty() => list(global),
            Self::Attack { names } => {
                let chosen = choose(&names)?;
                let interrupts = Interrupts::hold()?;
                let mut testbed = Testbed::open(&global.dir())?;
                let namespaces = testbed.plan().docker.is_none().then(|| global.dir());
                let mut stage = Stage::new(&mut testbed)?;
                stage.namespaces = namespaces;
                let trials = try_all(global, &mut stage, &chosen, || interrupts.check());
                let restored = stage.restore();
                let code = conclude(global, &trials?)?;
                restored.map(|()| code)
            }
        }
    }
}

/// Keeps Ctrl-C from ending us while a testbed that outlives us has its defences off.
struct Interrupts(SignalFd);

impl Interrupts {
    fn hold() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        signals.thread_block()?;
        Ok(Self(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?))
    }

    fn check(&self) -> Result<()> {
        ensure!(self.0.read_signal()?.is_none(), "interrupted");
        Ok(())
    }
}

fn list(global: &Global) -> Result<ExitCode> {
    let all: Vec<_> = attacks::all()
        .map(|attack| json!({"name": attack.name, "about": attack.about, "goal": attack.goal}))
        .collect();
    let rows = attacks::all().map(|attack| [attack.name, attack.about].map(String::from));
    global.show(&all, |_| print::table(&["name", "the attacker"], rows))?;
    Ok(ExitCode::SUCCESS)
}

fn choose(names: &[impl AsRef<str>]) -> Result<Vec<&'static Attack>> {
    let mut chosen = Vec::new();
    for name in names.iter().map(AsRef::as_ref) {
        let before = chosen.len();
        chosen.extend(attacks::all().filter(|attack| name == "all" || attack.name == name));
        if chosen.len() == before {
            let help = suggest(name, attacks::all().map(|attack| attack.name));
            bail!("there is no scenario {name:?}\n  help: {help}");
        }
    }
    Ok(chosen)
}

fn try_all(
    global: &Global,
    stage: &mut Stage,
    chosen: &[&Attack],
    mut may_go_on: impl FnMut() -> Result<()>,
) -> Result<Vec<Trial>> {
    let mut trials = Vec::new();
    for attack in chosen {
        may_go_on()?;
        if let Some(lack) = stage.lacks(attack).filter(|_| chosen.len() > 1) {
            print::note(format_args!("skipped {}: it needs {lack}", attack.name));
            continue;
        }
        crate::progress::say(format!("playing {}", attack.name));
        let trial = attack.trial(stage)?;
        if !global.json {
            print::line(format_args!("{}: {}", attack.name, attack.about))?;
            narrate("off", &trial.off, attack)?;
            narrate("on", &trial.on, attack)?;
            trial.limit.map_or(Ok(()), |limit| print::line(format_args!("  expected: {limit}")))?;
        }
        trials.push(trial);
    }
    Ok(trials)
}

fn narrate(defences: &str, run: &Run, attack: &Attack) -> Result<()> {
    let outcome = match run {
        Run { succeeded: true, .. } => format!("succeeded: {}", attack.goal),
        Run { victim_reachable: false, .. } => "failed, but the victim is cut off".into(),
        Run { evidence, .. } if evidence.is_empty() => "failed, though nothing objected".into(),
        _ => "stopped".into(),
    };
    print::line(format_args!("  defences {defences:<4} {outcome}"))?;
    for seen in run.evidence.iter().filter(|_| !run.succeeded) {
        let who = seen.frames.map_or("controller".into(), |frames| format!("dropped {frames}"));
        print::line(format_args!("    {} {who}, {}: {}", seen.port, seen.reason, seen.message))?;
    }
    Ok(())
}

fn conclude(global: &Global, trials: &[Trial]) -> Result<ExitCode> {
    let stopped = trials.iter().filter(|trial| trial.stopped).count();
    let limits = trials.iter().filter(|trial| trial.limit.is_some()).count();
    let rest = if limits == 0 { String::new() } else { format!(", and {limits} as expected") };
    let summary = format!("\n{stopped} of {} stopped{rest}", trials.len());
    global.show(trials, |_| print::line(&summary))?;
    Ok(if stopped + limits == trials.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Demo {
    fn run(self, global: &Global) -> Result<ExitCode> {
        // With --json, standard output is for the results alone.
        let say = |text: String| match global.json {
            true => {
                print::note(text);
                Ok(())
            }
            false => print::line(text),
        };
        let plan = Plan::new(Topology::paper(), self.target)?;
        let started = match self {
            Self { memory: true, .. } => None,
            Self { keep: true, .. } => Some(Testbed::start(&global.dir(), plan)?),
            _ => match Testbed::temporary(plan) {
                Err(error) if error.is::<Forbidden>() && self.target == Target::default() => {
                    say("This machine does not allow network namespaces.".into())?;
                    None
                }
                result => Some(result?),
            },
        };
        let Some(mut testbed) = started else {
            say(
                "Running in memory: the same pipeline and controller, with simulated hosts.".into()
            )?;
            return self.play(global, &mut attacks::in_memory(Topology::paper())?, None, say);
        };
        say(format!("Running in network namespaces, on three {} switches.", self.target))?;
        let namespaces = Some(testbed.dir().into());
        let code = self.play(global, &mut testbed, namespaces, say)?;
        if self.keep {
            let page = testbed.controller()?.overview()?.page;
            testbed.detach()?;
            say("\nThe testbed is still running; `secap testbed down` ends it.".into())?;
            page.map_or(Ok(()), |page| say(format!("Live page: {page}")))?;
        }
        Ok(code)
    }

    fn play(
        &self,
        global: &Global,
        net: &mut dyn Network,
        namespaces: Option<PathBuf>,
        say: impl Fn(String) -> Result<()>,
    ) -> Result<ExitCode> {
        let mut stage = Stage::new(net)?;
        stage.namespaces = namespaces;
        let (victim, peer) = (stage.victim.clone(), stage.peer.clone());
        for from in [victim, stage.attacker.clone()] {
            ensure!(stage.talk(&from, &peer)?, "{} cannot reach {}", from.name, peer.name);
            say(format!(
                "{} ({}) pings {} ({}): answered",
                from.name, from.port, peer.name, peer.port
            ))?;
        }
        let (victim, attacker) = (&stage.victim.name, &stage.attacker.name);
        say(format!("The victim is {victim}. The attacker holds {attacker}, x1 and x3.\n"))?;
        let chosen = if self.all { choose(&["all"])? } else { choose(&DEMO)? };
        let trials = try_all(global, &mut stage, &chosen, || Ok(()))?;
        stage.restore()?;
        conclude(global, &trials)
    }
}
