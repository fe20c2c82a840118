//! Why a host cannot talk, and what mends it.
//!
//! No check is repeated here. Each verdict comes from the switch's own counters and reports, or
//! from a trial frame run through `secap.p4`, loaded with what the switch holds at this moment.

mod causes;
mod links;
mod party;
mod path;
mod trial;

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

pub(crate) use self::links::reach;
pub use self::party::Subject;
use self::{party::Party, trial::Replicas};
use crate::{
    config::{PortId, SwitchName, keywords},
    control::{
        api::{Request, Response, Role, Status, SwitchState},
        ask::{Answer, Asks, wrong_answer},
        detail::{HostDetail, PortDetail, RecentDrop, Sender, Snapshot},
    },
    pipeline::{DropReason, Reason},
};

/// An older drop is listed, but is no longer a problem.
const RECENT: Duration = Duration::from_secs(120);

keywords! {
    /// From the best to the worst.
    #[non_exhaustive]
    Talks, "a verdict" {
        Yes = "yes",
        /// Its own traffic passes, but something else is dropped or out of reach.
        Partly = "partly",
        /// The controller has not seen it, or cannot ask its switch.
        Unknown = "unknown",
        No = "no",
    }
}

#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    pub talks: Talks,
    /// The answer, in a sentence.
    pub summary: String,
    pub ports: Vec<PortDetail>,
    pub hosts: Vec<HostDetail>,
    /// The switches that a frame for the destination passes, as far as it gets.
    pub path: Vec<Hop>,
    pub drops: Vec<Drops>,
    /// The worst first.
    pub problems: Vec<Problem>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Hop {
    pub enters: PortId,
    pub leaves: Option<PortId>,
}

/// What one port has dropped for one reason.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Drops {
    pub port: PortId,
    pub reason: String,
    pub meaning: &'static str,
    pub count: u64,
    /// The last one that the switch reported, and how many seconds ago.
    pub last: Option<Sender>,
    pub age_s: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// How far the subject can talk, for all that this problem does.
    pub talks: Talks,
    pub port: Option<PortId>,
    /// A drop reason, or a word such as `link_rejected`.
    pub kind: String,
    pub cause: String,
    pub advice: Option<String>,
    /// What mends it, in the case that `advice` describes: commands, or YAML for the configuration.
    pub commands: Vec<String>,
    pub setting: Option<String>,
}

impl Problem {
    fn new(port: &PortId, kind: &str, cause: String) -> Self {
        Self { port: Some(port.clone()), ..Self::nowhere(Talks::No, kind, cause) }
    }

    fn nowhere(talks: Talks, kind: &str, cause: String) -> Self {
        let kind = kind.into();
        Self { talks, port: None, kind, cause, advice: None, commands: Vec::new(), setting: None }
    }

    fn advice(self, advice: impl Into<String>) -> Self {
        Self { advice: Some(advice.into()), ..self }
    }

    fn command(mut self, arguments: String) -> Self {
        self.commands.push(format!("secap {arguments}"));
        self
    }

    fn setting(self, yaml: String) -> Self {
        Self { setting: Some(yaml), ..self }
    }

    /// As a setting under the problem's own port.
    fn port_setting(self, yaml: String) -> Self {
        let setting = self.port.as_ref().map(|port| format!("ports: {{{port}: {{{yaml}}}}}"));
        Self { setting, ..self }
    }

    fn at_worst(self, talks: Talks) -> Self {
        Self { talks: self.talks.min(talks), ..self }
    }
}

/// What the controller knows.
struct Facts {
    status: Status,
    snapshot: Snapshot,
}

impl Facts {
    fn port(&self, id: &PortId) -> Option<&PortDetail> {
        let ports = &self.snapshot.ports;
        ports.binary_search_by(|port| port.port.cmp(id)).ok().map(|index| &ports[index])
    }

    fn age(&self, drop: &RecentDrop) -> Duration {
        self.snapshot.time.duration_since(drop.time).unwrap_or_default()
    }

    /// Unless the switch is ready.
    fn silence_of(&self, name: &SwitchName) -> Option<Problem> {
        let switch = self.status.switches.iter().find(|switch| switch.name == *name)?;
        if switch.state == SwitchState::Ready {
            return None;
        }
        let why = switch.problem.as_ref().map(|it| format!(": {}", it.message)).unwrap_or_default();
        let cause = format!(
            "{name} is {}{why}. If it still runs, it forwards for the hosts that it knew.",
            switch.state
        );
        let advice = switch.problem.as_ref().and_then(|problem| problem.help.clone());
        Some(Problem { advice, ..Problem::nowhere(Talks::Unknown, "switch_not_ready", cause) })
    }
}

/// Whether `subject` can talk: at all, or to `destination`.
pub fn explain(
    controller: &mut dyn Asks,
    subject: &Subject,
    destination: Option<&Subject>,
) -> Result<Explanation> {
    let Answer::Response(Response::Status(status)) = controller.ask(Request::Status.into())? else {
        return Err(wrong_answer());
    };
    let facts = &Facts { status, snapshot: controller.snapshot(None)? };
    let mut replicas = Replicas::new(controller);
    let source = subject.find(facts, None)?;
    let mut problems = examine(facts, &mut replicas, &source)?;
    let mut hops = Vec::new();
    let mut to = String::new();
    if let Some(destination) = destination {
        let target = destination.find(facts, source.vlan())?;
        to = format!(" to {}", target.name);
        let theirs = examine(facts, &mut replicas, &target)?.into_iter();
        problems.extend(theirs.filter(|problem| problem.talks > Talks::Partly));
        if problems.iter().all(|problem| problem.talks <= Talks::Partly) {
            let problem;
            (hops, problem) = path::between(facts, &mut replicas, &source, &target)?;
            problems.extend(problem);
        }
    } else if let Some(port) = source.ports.first() {
        let cuts = links::around(facts, &port.switch).into_iter();
        problems.extend(cuts.map(|problem| problem.at_worst(Talks::Partly)));
    }

    problems.sort_by_key(|problem| std::cmp::Reverse(problem.talks));
    let mut seen = std::collections::BTreeSet::new();
    problems.retain(|problem| seen.insert(problem.cause.clone()));
    let talks = problems.first().map_or(Talks::Yes, |worst| worst.talks);
    let name = &source.name;
    let summary = match talks {
        Talks::Yes if problems.is_empty() => format!("{name} can talk{to}. Nothing is wrong."),
        Talks::Yes => format!("{name} can talk{to}."),
        Talks::Partly => format!("{name} can talk{to}, but not everything gets through."),
        Talks::Unknown => format!("The controller cannot tell whether {name} can talk{to}."),
        Talks::No => format!("{name} cannot talk{to}."),
    };
    let involved = source.ports.iter().chain(&source.elsewhere).filter_map(|id| facts.port(id));
    let ports: Vec<_> = involved.cloned().collect();
    let drops = ports.iter().flat_map(|port| drops_of(facts, port)).collect();
    Ok(Explanation { talks, summary, ports, hosts: source.hosts, path: hops, drops, problems })
}

/// What is wrong at a party's own ports, and wherever else its addresses turn up.
fn examine(facts: &Facts, replicas: &mut Replicas, party: &Party) -> Result<Vec<Problem>> {
    let mut problems = Vec::new();
    if party.ports.is_empty() {
        let cause = format!("No switch has seen a frame from {}.", party.name);
        problems.push(Problem::nowhere(Talks::Unknown, "unseen", cause).advice(
            "Have the host send something, or ask about its port. If it is beyond a router, ask \
             about the router.",
        ));
    }
    for id in party.ports.iter().chain(&party.elsewhere) {
        if let Some(silence) = facts.silence_of(&id.switch) {
            problems.push(silence);
            continue;
        }
        // One port of several, or one that is not the party's own, cannot silence it.
        let worst = if party.ports == [id.clone()] { Talks::No } else { Talks::Partly };
        let mut found = Vec::new();
        if party.ports.contains(id) {
            found.extend(own_traffic(facts, replicas, party, id)?);
        }
        found.extend(recent_drops(facts, replicas, party, id)?);
        problems.extend(found.into_iter().map(|problem| problem.at_worst(worst)));
    }
    Ok(problems)
}

/// Tries a frame from each of the party's addresses at a port.
fn own_traffic(
    facts: &Facts,
    replicas: &mut Replicas,
    party: &Party,
    id: &PortId,
) -> Result<Vec<Problem>> {
    let port = facts.port(id);
    let senders = party.senders_at(id);
    let mut problems = Vec::new();
    if port.is_some_and(|port| port.up == Some(false)) && !senders.is_empty() {
        let problem = Problem::new(id, "port_down", format!("{id} is down."));
        return Ok(vec![problem.advice("Check the cable, and the interface at its other end.")]);
    }
    let link = links::problem_at(facts, id);
    if port.is_some_and(|port| port.role == Role::Link) {
        return Ok(problems);
    }
    let mut passes = false;
    for sender in senders {
        let fate = replicas.try_frame(id, port, sender, None)?;
        passes |= fate.passes();
        if let Some(reason) = fate.reason {
            problems.push(causes::of(
                facts,
                id,
                reason,
                sender,
                party.is_made_up(sender),
                fate.passes(),
            ));
        }
    }
    let worst = if passes { Talks::Partly } else { Talks::No };
    problems.extend(link);
    Ok(problems.into_iter().map(|problem| problem.at_worst(worst)).collect())
}

/// The port's recent drops that concern the party, but for those that a trial shows to be over.
fn recent_drops(
    facts: &Facts,
    replicas: &mut Replicas,
    party: &Party,
    id: &PortId,
) -> Result<Vec<Problem>> {
    let Some(port) = facts.port(id) else { return Ok(Vec::new()) };
    let is_recent = |drop: &&RecentDrop| facts.age(drop) < RECENT && party.includes(drop);
    let mut problems = Vec::new();
    for drop in port.recent_drops.iter().filter(is_recent) {
        let Some(mut reason) = DropReason::from_name(&drop.reason) else { continue };
        let mut let_pass = drop.let_pass;
        if reason == DropReason::Check(Reason::LldpHostPort) && !port.had_host {
            continue;
        }
        if trial::can_imitate(reason) {
            // A link drops only false ARP. Any other drop is from before the port was a link.
            let is_over = port.role == Role::Link && reason != DropReason::Check(Reason::ArpSpoof);
            if drop.sender.mac.is_none() || is_over {
                continue;
            }
            let fate = replicas.try_frame(id, Some(port), drop.sender, Some(reason))?;
            let Some(now) = fate.reason else { continue };
            (reason, let_pass) = (now, fate.passes());
        }
        let problem = causes::of(facts, id, reason, drop.sender, false, let_pass);
        // A host that has never got past its tag has no binding to try a frame from.
        let is_shut_out = reason == DropReason::Vlan && party.hosts.is_empty();
        problems.push(problem.at_worst(if is_shut_out { Talks::No } else { Talks::Partly }));
    }
    Ok(problems)
}

fn drops_of(facts: &Facts, port: &PortDetail) -> Vec<Drops> {
    let drops = port.drops.iter().map(|(reason, &count)| {
        let last = port.recent_drops.iter().find(|drop| drop.reason == *reason);
        Drops {
            port: port.port.clone(),
            reason: reason.clone(),
            meaning: DropReason::from_name(reason).map_or("", DropReason::explain),
            count,
            last: last.map(|drop| drop.sender),
            age_s: last.map(|drop| facts.age(drop).as_secs()),
        }
    });
    drops.collect()
}
