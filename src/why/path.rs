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
const MOST_PAIRS: usize = 10_000;

type End<'a> = &'a (PortId, Sender);

/// The way from one party to the other, and what stops a frame on it or on the way back.
pub fn between(
    facts: &Facts,
    replicas: &mut Replicas,
    source: &Party,
    target: &Party,
) -> Result<(Vec<Hop>, Vec<Problem>)> {
    // A trunk's host may be in several VLANs, so a pair that shares one is taken.
    let pairs =
        source.senders().iter().flat_map(|from| target.senders().iter().map(move |to| (from, to)));
    let mut pairs = pairs.peekable();
    let first = pairs.peek().copied();
    let shared =
        pairs.take(MOST_PAIRS).find(|(from, to)| vlan_of(facts, from) == vlan_of(facts, to));
    let Some((from, to)) = shared.or(first) else {
        let cause = "A path needs one host or one port at each end.".into();
        return Ok((Vec::new(), vec![Problem::nowhere(Talks::Unknown, "no_ends", cause)]));
    };
    if let (Some(ours), Some(theirs)) = (vlan_of(facts, from), vlan_of(facts, to))
        && ours != theirs
    {
        let hops = follow(facts, replicas, from, to)?.0;
        return Ok((hops, vec![apart(facts, [(&from.0, ours), (&to.0, theirs)])]));
    }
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

fn vlan_of(facts: &Facts, (id, sender): End) -> Option<u16> {
    sender.vlan.or_else(|| facts.port(id)?.vlan_of(sender.mac))
}

fn apart(facts: &Facts, [(near, ours), (far, theirs)]: [(&PortId, u16); 2]) -> Problem {
    let cause = format!(
        "{near} is in VLAN {ours} and {far} is in VLAN {theirs}. No switch forwards between VLANs."
    );
    let problem = Problem::new(near, "other_vlan", cause);
    let router_in = |vlan| {
        let mut ports = facts.snapshot.ports.iter();
        ports.find(|port| port.carries(vlan) && port.trust.iter().any(|trust| trust == "router"))
    };
    match (router_in(ours), router_in(theirs), facts.port(near)) {
        (Some(one), Some(other), _) => problem.at_worst(Talks::Unknown).advice(format!(
            "A router may join them. Ask `secap why {near} {}` and `secap why {far} {}`.",
            one.port, other.port
        )),
        (.., Some(port)) if port.vlans.is_empty() && port.auth.is_empty() => problem
            .advice("They need a router. If they should be in one VLAN instead:")
            .port_setting(format!("vlan: {theirs}")),
        _ => problem.advice("They need a router, or the same VLAN."),
    }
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
