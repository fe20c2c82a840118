//! Switches that other P4Runtime clients use too.

use std::thread;

use secap::{
    control::api::SwitchState,
    daemon::Duty,
    p4rt::{self, Session, Standing},
};
use tokio::runtime::Runtime;

use crate::{doctor::findings, rig::*};

crate::on_each_target! {
    a_standby_takes_over_from_a_client_that_is_not_secap,
    a_client_with_a_higher_bid_is_named_and_keeps_only_its_switch,
    a_doctor_unseats_no_client,
    doctors_that_run_at_once_find_no_fault,
    a_switch_with_no_place_left_is_named_and_taken_later,
}

/// What p4runtime-shell bids unless it is told otherwise.
const SHELL: u128 = 1 << 64;

/// A client that keeps its stream open until it is dropped.
struct Other {
    session: Session,
    runtime: Runtime,
}

impl Other {
    fn bid(switch: &Switch, election_id: u128) -> Result<Self, p4rt::Error> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.unwrap();
        let target = p4rt::Target { address: switch.address.to_string(), device_id: 1, tls: None };
        let session = runtime.block_on(async {
            p4rt::Client::connect(&target).await?.arbitrate(election_id).await
        })?;
        Ok(Self { session, runtime })
    }

    fn holding(switch: &Switch, election_id: u128) -> Self {
        let other = Self::bid(switch, election_id).unwrap();
        assert_eq!(other.session.standing(), Standing::Primary);
        other
    }
}

fn a_standby_takes_over_from_a_client_that_is_not_secap(target: Target) {
    let switch = Switch::start(target);
    let _shell = Other::holding(&switch, SHELL);
    let mut secap = Controller::prepare(&config(&[switch.address]));
    assert_has(
        &findings(&secap, 0),
        "s1|primary|warning|a client that is not SECAP, with election ID (1, 0)|close that client",
    );
    secap.run("--standby");
    secap.await_ready();
    assert_eq!(secap.overview().role, Duty::Primary);
}

fn a_client_with_a_higher_bid_is_named_and_keeps_only_its_switch(target: Target) {
    let (s1, s2) = (Switch::start(target), Switch::start(target));
    let secap = Controller::of(&[&s1, &s2]);
    let other = Other::holding(&s1, 9_000_000_000_000_000 << 64 | 7);
    let holder = "a client that is not SECAP, with election ID (9000000000000000, 7)";
    secap.await_problem("s1", holder);
    assert_has(&secap.secap("status"), "help: close that client");
    assert_has(&secap.exits(1, "doctor"), holder);
    assert_has(&findings(&secap, 0), &format!("s1|primary|warning|{holder}|close that client"));
    assert_eq!(secap.switch("s2").state, SwitchState::Ready);
    secap.secap("block s2:1");

    drop(other);
    secap.await_ready();
    assert!(!secap.secap("events").contains("demoted"));
}

fn a_doctor_unseats_no_client(target: Target) {
    let switch = Switch::start(target);
    // The lowest ID there is, which the P4 tutorials use.
    let mut other = Other::holding(&switch, 1);
    let secap = Controller::prepare(&config(&[switch.address]));
    assert_has(&findings(&secap, 0), "with election ID (0, 1)");

    // The first change that it hears of is this one.
    let _shell = Other::holding(&switch, SHELL);
    let heard = other.runtime.block_on(other.session.next()).unwrap();
    assert_eq!(heard, p4rt::Event::Standing(Standing::Backup { primary: SHELL }));
}

fn doctors_that_run_at_once_find_no_fault(target: Target) {
    let switch = Switch::start(target);
    let mut secap = Controller::prepare(&config(&[switch.address]));
    let all_find = |secap: &Controller, wanted: &str| {
        let reports = thread::scope(|scope| {
            [(); 40].map(|()| scope.spawn(|| findings(secap, 0))).map(|one| one.join().unwrap())
        });
        reports.iter().for_each(|report| assert_has(report, wanted));
        reports.concat()
    };
    all_find(&secap, "s1|primary|ok|no controller");

    secap.run("");
    secap.await_ready();
    all_find(&secap, "s1|primary|ok|our controller");
    assert!(!secap.secap("events").contains("switch_disconnected"));

    // With our pipeline and no primary, they take turns in the seat to probe the CPU port.
    secap.process = None;
    until("the seat is empty", || findings(&secap, 0).contains("no controller has it"));
    assert_has(&all_find(&secap, "s1|primary|ok|no controller"), "s1|CPU port|ok");
}

fn a_switch_with_no_place_left_is_named_and_taken_later(target: Target) {
    let switch = Switch::start(target);
    let others: Vec<_> = (10..50).map_while(|id| Other::bid(&switch, id).ok()).collect();
    assert!(others.len() < 40, "the switch has no limit");
    let secap = Controller::start(&config(&[switch.address]));
    secap.await_problem("s1", "takes no more controllers");
    drop(others);
    secap.await_ready();
}
