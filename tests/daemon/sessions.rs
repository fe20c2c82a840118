//! Switches that are absent, wrongly started, restarted or hung, and configurations that change.

use std::net::TcpListener;

use nix::sys::signal::Signal;
use secap::{
    control::api::SwitchState,
    p4rt::{self, v1::forwarding_pipeline_config::Cookie},
    pipeline,
};

use crate::{doctor::findings, rig::*};

crate::on_each_target! {
    a_wrong_cpu_port_is_named,
    a_wrong_device_id_is_named,
    the_pipeline_is_pushed_only_to_a_switch_without_it,
    a_foreign_pipeline_is_replaced_and_the_locks_restored,
}

const MAC: &str = "02:00:00:00:00:0a";

#[test]
fn an_unreachable_switch_is_named_once_and_taken_when_it_comes() {
    let mut switch = Switch::start(Target::Embedded);
    switch.process = None;
    let secap = Controller::start(&config(&[switch.address]));
    let cause = format!("s1 ({}) is unreachable: Connection refused", switch.address);
    secap.await_problem("s1", &cause);
    assert_has(&secap.secap("status"), "help: check that the switch is running");
    secap.secap(&format!("bind s1:1 --mac {MAC}"));

    switch.restart();
    secap.await_ready();
    assert!(secap.s1_holds(1, MAC));
    assert_eq!(secap.secap("events").matches(&cause).count(), 1);
}

fn a_wrong_device_id_is_named(target: Target) {
    let switch = Switch::start(target);
    let secap = Controller::start(&config(&[switch.address]).replace("id: 1", "id: 7"));
    secap.await_problem("s1", "is not device 7");
}

#[test]
fn a_switch_without_ports_is_pointed_out() {
    let switch = Switch::start(Target::Embedded);
    let secap = Controller::start(&config(&[switch.address]).replace(", ports: 1-4", ""));
    secap.await_ready();
    assert_has(&secap.secap("status"), "s1 reports no ports");
}

fn named_ports_do_not_hide_that_a_switch_has_none(target: Target) {
    let switch = Switch::start(target);
    let secap = Controller::of(&[&switch]);
    assert_eq!(secap.switch("s1").ports, 0);
    assert_has(&secap.secap("status"), "problem: s1 reports no ports\n  help: start it with its");
    assert_has(&secap.secap("doctor"), "s1 reports no ports");
    assert_has(&findings(&secap, 0), "s1|ports|warning|it reports no ports");
}

#[test]
fn named_ports_do_not_hide_that_the_embedded_switch_has_none() {
    named_ports_do_not_hide_that_a_switch_has_none(Target::Embedded);
}

#[test]
#[ignore = "needs stratum_bmv2"]
fn named_ports_do_not_hide_that_stratum_has_none() {
    named_ports_do_not_hide_that_a_switch_has_none(Target::Stratum);
}

fn a_wrong_cpu_port_is_named(target: Target) {
    let switch = Switch::with_wrong_cpu_port(target);
    let secap = Controller::start(&config(&[switch.address]));
    secap.await_problem("s1", "--cpu-port 255");
    assert_has(&secap.secap("events"), "does not answer register reads");
}

fn the_pipeline_is_pushed_only_to_a_switch_without_it(target: Target) {
    let mut switch = Switch::start(target);
    let mut secap = Controller::of(&[&switch]);
    secap.secap(&format!("bind s1:1 --mac {MAC} --ip 10.0.0.1"));
    assert_eq!(secap.metric("pipeline_pushes_total"), 1);
    let from_nothing = secap.metric("updates_total");

    secap.run("");
    secap.await_ready();
    assert_eq!(secap.metric("pipeline_pushes_total"), 0);
    let mending = secap.metric("updates_total");
    assert!(mending < from_nothing, "{mending} updates, against {from_nothing} at first");
    assert_eq!(secap.metric("updates_failed_total"), 0);

    switch.restart();
    until("the lock is back", || secap.s1_holds(1, MAC));
    assert_eq!(secap.metric("pipeline_pushes_total"), 1);
}

fn a_foreign_pipeline_is_replaced_and_the_locks_restored(target: Target) {
    let switch = Switch::start(target);
    let secap = Controller::of(&[&switch]);
    secap.secap(&format!("bind s1:1 --mac {MAC}"));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let target = p4rt::Target { address: switch.address.to_string(), device_id: 1, tls: None };
        let client = p4rt::Client::connect(&target).await.unwrap();
        let other = client.arbitrate(u128::MAX / 2).await.unwrap();
        let mut config = pipeline::forwarding_config();
        config.cookie = Some(Cookie { cookie: 1 });
        other.writer().push_pipeline(config).await.unwrap();
    });
    until("the lock is back", || secap.s1_holds(1, MAC));
    assert_eq!(secap.metric("pipeline_pushes_total"), 2);
}

#[test]
fn switches_that_hang_delay_no_other() {
    let (healthy, hanging) = (Switch::start(Target::Embedded), Switch::start(Target::Embedded));
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let secap =
        Controller::start(&config(&[healthy.address, hanging.address, mute.local_addr().unwrap()]));
    let ready = |name| secap.switch(name).state == SwitchState::Ready;
    until("s1 and s2 are ready", || ready("s1") && ready("s2"));

    hanging.signal(Signal::SIGSTOP);
    let mut stuck = secap.command(&format!("bind s2:1 --mac {MAC}"));
    let _stuck = Process(stuck.stderr(std::process::Stdio::null()).spawn().unwrap());
    // A write to s2 is outstanding until its session is given up; s1 is served before that.
    secap.secap("block s1:2");
    assert!(secap.secap("registers s1").contains("s1:4"));
    assert_ne!(secap.switch("s2").state, SwitchState::Disconnected);

    secap.await_problem("s2", "did not answer");
    secap.await_problem("s3", "did not answer");
    assert_eq!(secap.metric("pipeline_pushes_total"), 2);
    hanging.signal(Signal::SIGCONT);
    until("s2 is ready again", || ready("s2"));
    assert_has(&secap.secap("registers s2 --port 1"), MAC);
}

#[test]
fn a_reload_changes_only_what_differs_and_a_bad_file_nothing() {
    let switches = [(); 3].map(|()| Switch::start(Target::Embedded));
    let [a, b, c] = switches.each_ref().map(|switch| switch.address);
    let secap = Controller::of(&[&switches[0]]);
    let events_of_s1 = || {
        let events = secap.client().events(0, None).unwrap().into_iter().map(|logged| logged.event);
        let of_s1 =
            events.filter(|event| event.switch.as_ref().is_some_and(|s| s.as_str() == "s1"));
        of_s1.filter(|event| event.port.is_none()).count()
    };
    let before = events_of_s1();

    secap.configure(&(config(&[a, b]) + "mode: secure"));
    secap.signal(Signal::SIGHUP);
    until("s2 is known", || secap.overview().status.switches.len() == 2);
    secap.await_ready();
    assert_eq!(secap.port("s1:1")["mode"], "secure");

    secap.configure(&(config(&[a]) + "mdoe: open"));
    assert_has(&secap.exits(1, "reload"), "did you mean `mode`?");
    assert_eq!(secap.port("s2:1")["mode"], "secure");

    secap.configure(&config(&[a, c]));
    secap.secap("reload");
    until("the new s2 has the pipeline", || secap.metric("pipeline_pushes_total") == 3);
    secap.await_ready();
    assert_eq!(secap.switch("s2").address, c.to_string());

    secap.configure(&(config(&[a]) + "http: {enabled: false}"));
    assert_has(&secap.secap("reload"), "at the next start");
    assert_eq!(secap.overview().status.switches.len(), 1);
    assert_eq!(events_of_s1(), before);
}
