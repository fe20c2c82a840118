//! Two controllers for the same switches.

use std::{fs, time::Instant};

use nix::sys::signal::Signal;
use secap::daemon::Duty;

use crate::rig::*;

crate::on_each_target!(a_standby_takes_over_and_yields_again);

const MAC: &str = "02:00:00:00:00:0a";

fn a_standby_takes_over_and_yields_again(target: Target) {
    let (s1, mut s2) = (Switch::start(target), Switch::start(target));
    let mut first = Controller::of(&[&s1, &s2]);
    first.secap(&format!("bind s1:1 --mac {MAC} --ip 10.0.0.1"));
    first.secap("mode set s1:2 secure");
    first.secap("block s1:3");

    let mut second = Controller::prepare(&config(&[s1.address, s2.address]));
    fs::create_dir(second.path("state")).unwrap();
    fs::copy(first.path("state/key"), second.path("state/key")).unwrap();
    second.run("--standby");
    second.await_problem("s1", "standby");
    assert_has(&second.exits(1, "block s1:4"), "this controller is the standby");

    // A restarted switch has no primary for a moment, which is no reason to split the network.
    s2.restart();
    until("the first has s2 back", || first.metric("pipeline_pushes_total") == 3);
    first.await_ready();
    assert_eq!(second.overview().role, Duty::Standby);
    assert_eq!(second.metric("updates_total") + second.metric("packet_outs_total"), 0);

    let killed = Instant::now();
    first.process = None;
    second.await_ready();
    println!("{target:?}: every switch was ready {:?} after the kill", killed.elapsed());
    assert_eq!(second.metric("pipeline_pushes_total"), 0);
    assert_eq!(second.port("s1:1")["mac"], MAC);
    assert_eq!(second.port("s1:2")["mode"], "secure");
    assert_eq!(second.port("s1:3")["role"], "blocked");

    // Each in turn has a store that is out of date, and must not undo what the other did.
    second.secap("unblock s1:3");
    second.secap("mode set s1:2 multi-host");
    // The first gets to s1 only when the second has left it.
    s1.signal(Signal::SIGSTOP);
    first.run("");
    until("the second has yielded", || second.overview().role == Duty::Standby);
    s1.signal(Signal::SIGCONT);
    first.await_ready();
    assert_eq!(first.port("s1:3")["role"], "edge");
    assert_eq!(first.port("s1:2")["mode"], "multi-host");
    assert_eq!(first.json("hosts")[0]["origin"], "static");
    ["s1", "s2"].iter().for_each(|name| second.await_problem(name, "standby"));
    let written = || second.metric("updates_total") + second.metric("packet_outs_total");
    let (before, sent) = (written(), first.metric("packet_outs_total"));
    first.secap("unlock s1:1");
    until("discovery has gone on", || first.metric("packet_outs_total") > sent + 20);
    assert_eq!(written(), before);
    assert!(!first.s1_holds(1, MAC));
    assert_has(&second.secap("events"), "demoted");

    first.secap("block s1:4");
    first.secap("mode set s1:2 open");
    first.process = None;
    second.await_ready();
    assert_eq!(second.port("s1:4")["role"], "blocked");
    assert_eq!(second.port("s1:2")["mode"], "open");
    assert!(!second.s1_holds(1, MAC));
}
