//! Rule 10, approvals and load, on real switches.
//!
//! `SECAP_SPLICES` repeats each splice, and prints how long it stayed in use.
//! `SECAP_LOAD_SECONDS` and `SECAP_LOAD_TOPOLOGY` make the test of load a long and a large one.
//! `SECAP_PROGRAM` runs another build of the switch and the controller.

use std::{collections::BTreeSet, time::SystemTime};

use secap::{
    config::{Admit, EdgeConfig},
    control::{
        api::{Event, Severity},
        ask::{Ask, Asks},
    },
    lab::{attacks::Stage, flood::pour, relay},
    testbed::{Plan, Target, Testbed},
};

use crate::{
    attacks::{named, no_relay_gets_a_link, port_probing_needs_a_static_binding},
    support::{
        Duration, LinkState, MILLISECOND, Network, Profile, Request, Response, SECOND, Topology,
        Wait, frames, port,
    },
};

macro_rules! on_each_target {
    ($($test:ident),+) => {$(
        mod $test {
            #[test]
            #[ignore = "needs network namespaces and iproute2"]
            fn on_the_embedded_switch() {
                super::$test(super::Target::Embedded);
            }

            #[test]
            #[ignore = "needs BMv2, network namespaces and iproute2"]
            fn on_bmv2() {
                super::$test(super::Target::Bmv2);
            }
        }
    )+};
}

on_each_target!(
    a_splice_is_removed,
    a_tightened_bound_removes_a_link,
    short_cables_do_not_set_the_bound,
    load_costs_no_link,
    approval_stops_relays,
    port_probing
);

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    std::env::var(name).map_or(default, |text| text.parse().ok().expect(name))
}

fn plan(topology: Topology, target: Target) -> Plan {
    let secap = setting("SECAP_PROGRAM", env!("CARGO_BIN_EXE_secap").into());
    Plan { secap, ..Plan::new(topology, target).unwrap() }
}

fn state(net: &mut Testbed, at: &str) -> anyhow::Result<Option<LinkState>> {
    let Response::Links(links) = net.request(Request::Links)? else { unreachable!() };
    Ok(links.iter().find(|link| link.a == port(at)).map(|link| link.state))
}

fn bridge_spares(net: &mut Testbed, delay: Duration) {
    net.stop_relays();
    bridge(net, ["x1", "x3"], delay);
}

fn bridge(net: &mut Testbed, [a, b]: [&str; 2], delay: Duration) {
    for (from, to) in [(a, b), (b, a)] {
        net.relay(from, to, Box::new(move |_, _| Some(delay))).unwrap();
    }
}

fn await_event(net: &mut Testbed, kind: &str, since: SystemTime) -> Event {
    let mut found = None;
    net.wait_until(60 * SECOND, |net| {
        let mut events = net.events()?.into_iter();
        found =
            events.find(|it| it.kind == kind && it.time > since && it.port == Some(port("s1:4")));
        Ok(found.is_some())
    })
    .unwrap();
    found.unwrap_or_else(|| panic!("no {kind}: {:#?}", net.events()))
}

/// Case V1. The spare hosts stand in for a long cable.
fn a_splice_is_removed(target: Target) {
    let mut topology = Topology::paper();
    topology.config.links.round_trip.bounds = [(port("s1:4"), MILLISECOND.into())].into();
    let mut net = Testbed::temporary(plan(topology, target)).unwrap();
    let cases = [(MILLISECOND, false), (MILLISECOND, true), (40 * MILLISECOND, true)];
    for (delay, is_unseen) in cases.repeat(setting("SECAP_SPLICES", 1)) {
        let began = SystemTime::now();
        bridge_spares(&mut net, Duration::ZERO);
        for end in ["s1:4", "s3:1"] {
            net.request(Request::Unlock { port: port(end) }).unwrap();
        }
        await_event(&mut net, "link_verified", began);
        let has_been_timed_again = |net: &mut Testbed| {
            let Response::Links(links) = net.request(Request::Links)? else { unreachable!() };
            let is_timed = |link: &secap::control::api::LinkView| {
                link.checks["round_trip"].figures.contains_key("lately_us")
            };
            Ok(links.iter().any(|link| link.a == port("s1:4") && is_timed(link)))
        };
        assert!(net.wait_until(60 * SECOND, has_been_timed_again).unwrap());
        if is_unseen {
            net.kill("controller").unwrap();
        }
        bridge_spares(&mut net, delay);
        let mut since = SystemTime::now();
        if is_unseen {
            net.revive("controller").unwrap();
            since = net.controller().unwrap().overview().unwrap().started;
        }
        let rejected = await_event(&mut net, "link_rejected", since);
        assert!(rejected.message.contains("timed again"), "{rejected:?}");
        let took = rejected.time.duration_since(since).unwrap();
        println!("{target}: +{delay:?}, controller down: {is_unseen}, out of use after {took:?}");
        assert_eq!(state(&mut net, "s1:2").unwrap(), Some(LinkState::Verified));
    }
}

/// Switches with no cable between them, whose first bound admits a link of a few milliseconds.
fn unplugged(mut topology: Topology, target: Target) -> Testbed {
    topology.unplugged = topology.links.iter().map(|[end, _]| end.clone()).collect();
    topology.config.links.round_trip.ceiling = 20 * MILLISECOND;
    Testbed::temporary(plan(topology, target)).unwrap()
}

fn await_state(net: &mut Testbed, at: &str, wanted: LinkState) {
    let is_reached = net.wait_until(60 * SECOND, |net| Ok(state(net, at)? == Some(wanted)));
    assert!(is_reached.unwrap(), "{at} is not {wanted:?}: {:#?}", net.request(Request::Links));
}

fn plug(net: &mut Testbed, at: &str) {
    net.set_link(&port(at), true).unwrap();
    await_state(net, at, LinkState::Verified);
}

/// Case V2.
fn a_tightened_bound_removes_a_link(target: Target) {
    let mut net = unplugged(Topology::paper(), target);
    bridge_spares(&mut net, MILLISECOND);
    await_state(&mut net, "s1:4", LinkState::Verified);
    let plugged = SystemTime::now();
    ["s1:2", "s2:3"].iter().for_each(|end| plug(&mut net, end));
    let rejected = await_event(&mut net, "link_rejected", plugged);
    assert!(rejected.message.contains("from the faster links"), "{rejected:?}");
    ["s1:2", "s2:3"].iter().for_each(|end| await_state(&mut net, end, LinkState::Verified));
}

/// Case V3. Spare hosts stand in for the network's usual cables, beside which a veth is very short.
fn short_cables_do_not_set_the_bound(target: Target) {
    let mut net = unplugged(relay::topology(Profile::Layered).unwrap(), target);
    let short = ["s1:2", "s1:10", "s1:11"];
    short.iter().for_each(|end| plug(&mut net, end));
    for end in &short[1..] {
        net.set_link(&port(end), false).unwrap();
        await_state(&mut net, end, LinkState::Down);
    }
    let began = SystemTime::now();
    for lane in 0..3 {
        bridge(&mut net, [&format!("r{lane}-0"), &format!("r{lane}-1")], MILLISECOND);
        await_state(&mut net, &format!("s1:2{lane}"), LinkState::Verified);
    }
    net.wait(5 * SECOND).unwrap();
    let is_harm = |it: &Event| it.kind == "link_rejected" && it.time > began;
    assert_eq!(net.events().unwrap().into_iter().find(is_harm), None);
}

/// Cases V4 and V5: hosts send more than the switches can forward.
fn load_costs_no_link(target: Target) {
    let topology: Topology = setting("SECAP_LOAD_TOPOLOGY", "paper".to_string()).parse().unwrap();
    let hosts: Vec<_> = topology.hosts.iter().filter(|it| it.ipv4().is_some()).cloned().collect();
    let mut net = Testbed::temporary(plan(topology, target)).unwrap();
    let across = hosts.iter().zip(hosts.iter().cycle().skip(hosts.len() / 2));
    let mut flows = Vec::new();
    for (from, to) in across.step_by(hosts.len().div_ceil(8)) {
        let [src, dst] = [from, to].map(|host| (host.mac, host.ipv4().unwrap().into()));
        assert!(net.wait_until(60 * SECOND, |net| net.ping(&from.name, dst.1)).unwrap());
        flows.push((from.name.as_str(), frames::udp(src, dst, (9, 9), &[0; 1400])));
    }
    let flows: Vec<_> = flows.iter().map(|(host, frame)| (*host, frame.as_slice())).collect();
    let (start, end) = (SystemTime::now(), net.now() + setting("SECAP_LOAD_SECONDS", 9) * SECOND);
    let rate = setting("SECAP_LOAD", 50_000);
    let rate = pour(&mut net, &flows, rate, |net| Ok(net.now() < end)).unwrap();
    // A cable's first attempt may fail while the switches start; a verified one must stay.
    let is_harm = |it: &Event| match it.kind.as_str() {
        "link_down" | "link_rejected" => it.time > start,
        _ => it.severity == Severity::Alert,
    };
    let events = net.events().unwrap();
    let alerts = events.iter().filter(|it| it.severity == Severity::Alert).count();
    let warnings: Vec<_> = events.iter().filter(|it| it.severity == Severity::Warning).collect();
    let kinds: BTreeSet<_> = warnings.iter().map(|it| &it.kind).collect();
    let warnings = warnings.len();
    println!("{target}: {rate:.0} frames a second; {alerts} alerts, {warnings} warnings {kinds:?}");
    println!("the load began at {start:?}");
    assert_eq!(events.into_iter().filter(is_harm).collect::<Vec<_>>(), []);
}

/// `SECAP_ALL_RELAYS` plays every scenario, and not only the one that timing cannot stop.
fn approval_stops_relays(target: Target) {
    let (dir, mut edge) = (tempfile::tempdir().unwrap(), EdgeConfig::default());
    edge.vetting.admit = Admit::Approve;
    let mut topology = Topology::paper();
    // So wide that only the approval stands in a relay's way.
    topology.config.links.round_trip.bound = Some(50 * MILLISECOND);
    let mut net = Testbed::start_with_edge(dir.path(), plan(topology, target), edge).unwrap();
    for end in ["s1:2", "s3:2"] {
        let mut client = secap::daemon::Client::connect(dir.path()).unwrap();
        Asks::ask(&mut client, Ask::Approve { port: port(end) }).unwrap();
    }
    let mut stage = Stage::new(&mut net).unwrap();
    stage.namespaces = Some(dir.path().into());
    let run = stage.run(named("kernel-relay"), Profile::Layered).unwrap();
    assert!(
        !run.succeeded && run.evidence.iter().any(|it| it.reason == "link_waiting"),
        "{run:#?}"
    );
    if setting("SECAP_ALL_RELAYS", 0) > 0 {
        no_relay_gets_a_link(stage, Profile::Layered);
    }
}

fn port_probing(target: Target) {
    port_probing_needs_a_static_binding(|topology| {
        Box::new(Testbed::temporary(plan(topology, target)).unwrap())
    });
}
