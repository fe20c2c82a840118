//! Links that are out of use, and why.

use std::collections::{BTreeMap, VecDeque};

use super::{Facts, Problem};
use crate::{
    config::{PortId, SwitchName},
    control::{
        api::{LinkState, Verdict},
        detail::{LinkDetail, Snapshot},
    },
};

fn verified(snapshot: &Snapshot) -> impl Iterator<Item = [&PortId; 2]> {
    let links = snapshot.links.iter().filter(|link| link.state == LinkState::Verified);
    links.flat_map(|link| [[&link.a, &link.b], [&link.b, &link.a]])
}

pub(super) fn peer_of<'a>(facts: &'a Facts, id: &PortId) -> Option<&'a PortId> {
    verified(&facts.snapshot).find(|[near, _]| *near == id).map(|[_, far]| far)
}

pub(super) fn distances(facts: &Facts, from: &SwitchName) -> BTreeMap<SwitchName, usize> {
    reach(&facts.snapshot, from)
}

/// The switches that verified links lead to, each with the number of links on the way.
pub fn reach(snapshot: &Snapshot, from: &SwitchName) -> BTreeMap<SwitchName, usize> {
    let mut neighbours = BTreeMap::<_, Vec<_>>::new();
    verified(snapshot)
        .for_each(|[near, far]| neighbours.entry(&near.switch).or_default().push(&far.switch));
    let mut distances = BTreeMap::new();
    let mut queue = VecDeque::from([(from, 0)]);
    while let Some((switch, distance)) = queue.pop_front() {
        if !distances.contains_key(switch) {
            distances.insert(switch.clone(), distance);
            queue.extend(
                neighbours.get(switch).into_iter().flatten().map(|&next| (next, distance + 1)),
            );
        }
    }
    distances
}

/// The links that would join a switch to others that it cannot reach now.
pub(super) fn around(facts: &Facts, switch: &SwitchName) -> Vec<Problem> {
    let near = distances(facts, switch);
    let leads_out =
        |link: &&LinkDetail| near.contains_key(&link.a.switch) != near.contains_key(&link.b.switch);
    facts.snapshot.links.iter().filter(leads_out).filter_map(|link| problem(facts, link)).collect()
}

pub(super) fn problem_at(facts: &Facts, id: &PortId) -> Option<Problem> {
    problem(facts, facts.snapshot.links.iter().find(|link| link.a == *id || link.b == *id)?)
}

fn problem(facts: &Facts, link: &LinkDetail) -> Option<Problem> {
    let (a, b) = (&link.a, &link.b);
    let name = format!("The link between {a} and {b}");
    let closed = [a, b]
        .into_iter()
        .find_map(|end| super::causes::closure(end, facts.port(end)?.closed.as_ref()?));
    let checks = |verdict| link.checks.iter().filter(move |(_, check)| check.verdict == verdict);
    Some(match link.state {
        LinkState::Verified => return None,
        _ if closed.is_some() => return closed,
        _ if link.waiting => Problem::new(
            a,
            "link_waiting",
            format!("{name} has passed its checks, and waits for approval."),
        )
        .advice("If you know that a cable joins these two ports:")
        .command(format!("links approve {a}")),
        LinkState::Vetting => {
            let pending: Vec<_> = checks(Verdict::Pending).map(|(name, _)| name.as_str()).collect();
            let on = if pending.is_empty() {
                String::new()
            } else {
                format!(" ({})", pending.join(", "))
            };
            Problem::new(a, "link_vetting", format!("{name} is still being checked{on}."))
                .advice("Nothing else crosses it meanwhile. Ask again in a few seconds.")
        }
        LinkState::Down => Problem::new(a, "link_down", format!("{name} is down."))
            .advice("Check its cable, and that `secap status` shows both switches as ready."),
        LinkState::Rejected => {
            let failed = checks(Verdict::Fail)
                .map(|(name, check)| format!("its {name} check ({})", check.evidence));
            let failed: Vec<_> = failed.collect();
            let how = if failed.is_empty() { "its checks".into() } else { failed.join(" and ") };
            let problem =
                Problem::new(a, "link_rejected", format!("{name} is rejected: it failed {how}."));
            suspecting(remedy(problem, link), link)
        }
    })
}

fn suspecting(mut problem: Problem, link: &LinkDetail) -> Problem {
    if !link.suspects.is_empty() {
        let names: Vec<_> = link.suspects.iter().map(SwitchName::as_str).collect();
        problem.cause += &format!(" The suspect switches are {}.", names.join(" and "));
    }
    problem
}

fn remedy(problem: Problem, link: &LinkDetail) -> Problem {
    const IF_CABLE: &str = "Two hosts may be relaying discovery frames. If it is a real cable";
    let (a, b) = (&link.a, &link.b);
    let failed = |name: &str| link.checks.get(name).filter(|check| check.verdict == Verdict::Fail);
    let fastest = failed("round_trip").and_then(|check| check.figures.get("fastest_us"));
    let problem = match fastest {
        _ if failed("plan").is_some() => {
            return problem
                .advice(format!("If the cable belongs there, add [{a}, {b}] to `links.plan`."));
        }
        Some(fastest) => problem
            .advice(format!(
                "{IF_CABLE}, but a long one, give it a bound of its own and try again:"
            ))
            .setting(format!(
                "links: {{round_trip: {{bounds: {{{a}: {}us}}}}}}",
                (2.0 * fastest).ceil()
            )),
        None => problem.advice(format!("{IF_CABLE}, clear both ports' history and try again:")),
    };
    problem.command(format!("unlock {a}")).command(format!("unlock {b}"))
}
