//! What survives a kill, a restore and a disk that takes no more.

use std::{
    collections::BTreeMap, fs, os::unix::fs::DirBuilderExt, ptr, sync::mpsc, thread, time::Duration,
};

use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::{
    config::{Mode, PortId, Profile},
    control::api::Request,
    wire::MacAddr,
};
use serde_json::Value;

use crate::rig::*;

const MAC: &str = "02:00:00:00:00:0a";

/// The switch is unreachable, so that only the store can remember.
#[test]
fn a_hundred_kills_lose_no_acknowledged_change() {
    let mut secap = Controller::start(&config(&[free_address()]));
    let mut rng = StdRng::seed_from_u64(100);
    // For each port: the value last acknowledged, and those asked for since.
    let mut allowed = BTreeMap::<PortId, Vec<String>>::new();
    let mut changes = (1..).map(change);
    let mut acknowledged = 0;
    for _ in 0..100 {
        let delay = Duration::from_micros(rng.random_range(0..15_000));
        let (client, (first_done, on_first)) = (secap.client(), mpsc::channel());
        let victim = &secap;
        thread::scope(|scope| {
            scope.spawn(move || {
                let _ = on_first.recv();
                thread::sleep(delay);
                victim.signal(Signal::SIGKILL);
            });
            let first_done = first_done;
            for (port, value, request) in &mut changes {
                if client.request(request).is_err() {
                    allowed.entry(port).and_modify(|values| values.push(value));
                    break;
                }
                allowed.insert(port, vec![value]);
                acknowledged += 1;
                let _ = first_done.send(());
            }
        });
        secap.run("");
        let ports = secap.client().ports().unwrap();
        for (port, values) in &allowed {
            let view = ports.iter().find(|view| view.port == *port).unwrap();
            let held = [view.mode.to_string(), view.mac.unwrap_or_default().to_string()];
            assert!(values.iter().any(|value| held.contains(value)), "{view:?} lost {values:?}");
        }
    }
    assert!(acknowledged >= 100);
    println!("100 kills among {acknowledged} acknowledged changes");
}

/// Binds ports 1 and 2, and changes the modes of 3 and 4.
fn change(count: u64) -> (PortId, String, Request) {
    let port: PortId = format!("s1:{}", count % 4 + 1).parse().unwrap();
    if port.number > 2 {
        let (switch, mode) = (port.switch.clone(), Mode::ALL[count as usize % 3]);
        return (
            port.clone(),
            mode.to_string(),
            Request::SetMode { switch, port: Some(port.number), mode },
        );
    }
    let mac = MacAddr::from_bits(0x0200_0000_0000 + count);
    (port.clone(), mac.to_string(), Request::Bind { port, mac, ips: Vec::new() })
}

#[test]
fn a_backup_replaces_a_damaged_store() {
    let mut secap = Controller::prepare(&config(&[free_address()]));
    assert_has(&secap.exits(1, "backup copy.db"), "there is no store");
    secap.run("");
    secap.secap(&format!("bind s1:1 --mac {MAC}"));
    secap.secap("backup copy.db");
    secap.signal(Signal::SIGTERM);
    secap.process.as_mut().unwrap().0.wait().unwrap();

    let store = secap.path("state/store.db");
    fs::write(&store, [0x55; 8192]).unwrap();
    assert_has(&secap.exits(1, "run -c secap.yaml"), "store.db is damaged");
    assert_eq!(fs::read(&store).unwrap(), [0x55; 8192]);

    fs::copy(secap.path("copy.db"), &store).unwrap();
    secap.run("");
    assert_eq!(secap.port("s1:1")["mac"], MAC);
}

#[test]
fn a_store_of_schema_1_opens_whole() {
    let mut secap = Controller::prepare(&config(&[(); 3].map(|()| free_address())));
    fs::DirBuilder::new().mode(0o700).create(secap.path("state")).unwrap();
    let store = rusqlite::Connection::open(secap.path("state/store.db")).unwrap();
    store.execute_batch(include_str!("stores/1.sql")).unwrap();
    drop(store);
    secap.run("");

    assert_eq!(secap.overview().status.profile, Profile::Topoguard);
    assert_eq!(secap.port("s1:1")["mode"], "secure");
    assert_eq!(secap.port("s3:4")["mode"], "multi-host");
    assert_eq!(secap.port("s3:1")["role"], "blocked");
    let columns = |command| {
        let text = secap.secap(command);
        text.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    for (command, part) in [
        ("hosts", "02:00:00:00:00:01 s1:1 10.0.0.1 learned"),
        ("hosts", "02:00:00:00:00:03 s3:3 10.0.0.3 learned"),
        ("hosts", "02:00:00:00:00:04 s1:3 10.0.0.4 dhcp laptop"),
        ("hosts", "02:00:00:00:00:0a s1:4 10.0.0.10 fd00::a static"),
        ("links", "s1:2 s2:1 verified"),
        ("links", "reached s1:2 17 times of 17"),
        ("events", "02:00:00:00:00:04 has a lease of 10.0.0.4"),
    ] {
        assert_has(&columns(command), part);
    }
}

/// The file is as secap 0.1.0 left it after running a testbed, and the JSON is what that version
/// showed at the time. Never change either. The lease in them ends in 2036.
#[test]
fn a_store_that_the_first_release_wrote_shows_what_it_showed_then() {
    let mut secap = Controller::prepare(&config(&[(); 3].map(|()| free_address())));
    fs::DirBuilder::new().mode(0o700).create(secap.path("state")).unwrap();
    fs::write(secap.path("state/store.db"), include_bytes!("stores/0.1.0.db")).unwrap();
    let then: BTreeMap<String, Vec<BTreeMap<String, Value>>> =
        serde_json::from_str(include_str!("stores/0.1.0.json")).unwrap();

    // The second run reads whatever the first one wrote back.
    for _ in 0..2 {
        secap.run("");
        for (command, rows) in &then {
            let now = secap.json(if command == "events" { "events -n 1000" } else { command });
            for row in rows {
                let same = |new: &Value| row.iter().all(|(field, value)| new[field] == *value);
                assert!(now.as_array().unwrap().iter().any(same), "no {row:?} in {now:#}");
            }
        }
    }
}

/// Makes every write of the controller to a file fail, or work again.
#[allow(unsafe_code)]
fn limit_files(secap: &Controller, bytes: libc::rlim_t) {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
    let pid = secap.process.as_ref().unwrap().0.id() as i32;
    // SAFETY: the new limit is a live value, and the old one is not asked for.
    assert_eq!(unsafe { libc::prlimit(pid, libc::RLIMIT_FSIZE, &limit, ptr::null_mut()) }, 0);
}

#[test]
fn a_disk_that_takes_no_more_is_an_error_and_control_goes_on() {
    let mut switch = Switch::start(Target::Embedded);
    let mut secap = Controller::of(&[&switch]);
    limit_files(&secap, 0);
    let refusal = secap.exits(1, &format!("bind s1:1 --mac {MAC}"));
    assert_has(&refusal, "the change is in effect, but not on disk");
    assert_has(&secap.secap("status"), "the store cannot be written");
    assert_has(&secap.secap("events"), "store_failed");
    assert_has(&secap.http("GET /healthz", "Host: localhost"), "503");

    switch.restart();
    until("the lock is back", || secap.s1_holds(1, MAC));

    limit_files(&secap, libc::RLIM_INFINITY);
    until("the store recovers", || secap.overview().store_problem.is_none());
    switch.process = None;
    secap.run("");
    assert_eq!(secap.port("s1:1")["mac"], MAC);
}
