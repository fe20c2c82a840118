//! Following a trial frame from switch to switch.

use std::collections::BTreeSet;

use anyhow::Result;

use super::{
    Facts, Hop, Problem, Talks, causes, links,
    party::Party,
    trial::{self, Replicas},
};
use crate::{config::PortId, control::detail::Sender};

/// A flood is followed through this many switches, those nearest its destination first.
const MOST_SWITCHES: usize = 64;

type End<'a> = &'a (PortId, Sender);

/// The way from one party to the other, and what stops a frame on it or on the way back.
pub fn between(
    facts: &Facts,
    replicas: &mut Replicas,
    source: &Party,
    target: &Party,
) -> Result<(Vec<Hop>, Vec<Problem>)> {
    let (Some(from), Some(to)) = (source.senders().first(), target.senders().first()) else {
        let cause = "A path needs one host or one port at each end.".into();
        return Ok((Vec::new(), vec![Problem::nowhere(Talks::Unknown, "no_ends", cause)]));
    };
    if from.0 == to.0 {
        return Ok((Vec::new(), Vec::new()));
    }
    let (hops, mut problems) = follow(facts, replicas, from, to)?;
    if problems.is_empty() {
        problems = follow(facts, replicas, to, from)?.1;
    }
    Ok((hops, problems))
}

fn follow(
    facts: &Facts,
    replicas: &mut Replicas,
    from: End,
    to: End,
) -> Result<(Vec<Hop>, Vec<Problem>)> {
    let ((start, sender), (goal, receiver)) = (from, to);
    let distances = links::distances(facts, &goal.switch);
    replicas.restore_registers(start, false)?;
    replicas.restore_registers(goal, true)?;
    let frame = trial::frame(facts.port(start), *sender, receiver.mac.unwrap_or_default(), None);
    let mut open = vec![(Vec::new(), start.clone(), frame)];
    let (mut seen, mut furthest) = (BTreeSet::new(), Vec::new());
    let mut problems = Vec::new();
    while let Some((before, enters, frame)) = open.pop().filter(|_| seen.len() < MOST_SWITCHES) {
        if !seen.insert(enters.switch.clone()) {
            continue;
        }
        let hops = |leaves| [before.clone(), vec![Hop { enters: enters.clone(), leaves }]].concat();
        let distance = |id: &PortId| distances.get(&id.switch).copied().unwrap_or(usize::MAX);
        if furthest.last().is_none_or(|last: &Hop| distance(&enters) < distance(&last.enters)) {
            furthest = hops(None);
        }
        if let Some(silence) = facts.silence_of(&enters.switch) {
            problems.push(silence);
            continue;
        }
        let fate = replicas.run(&enters, &frame)?;
        if let Some(reason) = fate.reason.filter(|_| !fate.passes()) {
            problems.push(causes::of(facts, &enters, reason, *sender, false, false));
        }
        for (number, frame) in fate.sent {
            let leaves = enters.switch.port(number);
            if leaves == *goal {
                return Ok((hops(Some(leaves)), Vec::new()));
            }
            if let Some(peer) =
                links::peer_of(facts, &leaves).filter(|peer| distance(peer) < usize::MAX)
            {
                open.push((hops(Some(leaves)), peer.clone(), frame));
            }
        }
        open.sort_by_key(|(_, enters, _)| std::cmp::Reverse(distance(enters)));
    }
    if problems.is_empty() {
        problems = dead_end(facts, from, to, distances.contains_key(&start.switch));
    }
    Ok((furthest, problems))
}

/// Why a frame that no switch counts as dropped does not arrive.
fn dead_end(facts: &Facts, (start, _): End, (goal, _): End, are_joined: bool) -> Vec<Problem> {
    if !are_joined {
        let cause = format!("No verified links lead from {} to {}.", start.switch, goal.switch);
        let unjoined = Problem::nowhere(Talks::No, "no_path", cause).advice(
            "Check the cables between the switches. `secap links` lists every one that was heard.",
        );
        let links = links::around(facts, &start.switch);
        return if links.is_empty() { vec![unjoined] } else { links };
    }
    let cause = format!("The switches' tables do not deliver a frame from {start} to {goal}.");
    vec![Problem::new(goal, "not_delivered", cause).advice(
        "If the network has just changed, ask again. `secap tables` shows what each switch holds.",
    )]
}
