//! The store in one real member of etcd. `tests/testbed/etcd.rs` has three, and breaks them.

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::DirBuilderExt,
    process::{Command, Stdio},
    thread,
};

use nix::sys::signal::Signal;
use rusqlite::Connection;
use secap::daemon::Duty;
use tempfile::TempDir;

use crate::rig::*;

const MAC: &str = "02:00:00:00:00:0a";

struct Etcd {
    address: SocketAddr,
    process: Process,
    /// What etcdctl needs to reach it.
    access: String,
    _data: TempDir,
}

impl Etcd {
    fn start() -> Self {
        Self::with("http", "", "")
    }

    fn with(scheme: &str, flags: &str, access: &str) -> Self {
        let (address, peer, data) = (free_address(), free_address(), tempfile::tempdir().unwrap());
        let line = format!(
            "--listen-client-urls {scheme}://{address} --advertise-client-urls {scheme}://{address} \
             --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
             --initial-cluster default=http://{peer} {flags}"
        );
        let mut command = Command::new("etcd");
        command.args(line.split_whitespace()).current_dir(&data).stderr(Stdio::null());
        let access = format!("--endpoints {scheme}://{address} {access}");
        let etcd =
            Self { address, process: Process(command.spawn().unwrap()), access, _data: data };
        until("etcd serves", || etcd.try_ctl("endpoint health").is_ok());
        etcd
    }

    fn try_ctl(&self, line: &str) -> Result<String, String> {
        let words = self.access.split_whitespace().chain(line.split_whitespace());
        let output = Command::new("etcdctl").args(words).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    #[track_caller]
    fn ctl(&self, line: &str) -> String {
        self.try_ctl(line).unwrap()
    }

    fn compact(&self) {
        let answer: serde_json::Value = serde_json::from_str(&self.ctl("get x -w json")).unwrap();
        let _ = self.try_ctl(&format!("compact {}", answer["header"]["revision"]));
    }

    /// The first endpoint is dead. The lease is long, so that only a test ends a tenure.
    fn setting(&self, more: &str) -> String {
        let endpoints = format!("['{}', '{}']", free_address(), self.address);
        format!("store: {{etcd: {{endpoints: {endpoints}, lease: 20s, {more}}}}}\n")
    }
}

fn await_role(secap: &Controller, role: Duty) {
    until(&format!("it is the {role}"), || secap.overview().role == role);
}

fn await_store_problem(secap: &Controller, cause: &str) {
    until(cause, || secap.overview().store_problem.is_some_and(|it| it.contains(cause)));
}

fn stop(secap: &mut Controller) {
    secap.signal(Signal::SIGTERM);
    assert!(secap.process.take().unwrap().0.wait().unwrap().success());
}

fn rows(secap: &Controller, query: &str) -> Vec<String> {
    let store = Connection::open(secap.path("state/store.db")).unwrap();
    let mut select = store.prepare(query).unwrap();
    select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

fn records(secap: &Controller) -> Vec<String> {
    rows(secap, "SELECT kind || ' ' || key || ' ' || value FROM records ORDER BY kind, key")
}

#[test]
#[ignore = "needs etcd"]
fn the_first_releases_store_moves_there_and_back_unchanged() {
    let etcd = Etcd::start();
    let text = config(&[(); 3].map(|()| free_address())) + &etcd.setting("");
    let (mut old, new) = (Controller::prepare(&text), Controller::prepare(&text));
    fs::DirBuilder::new().mode(0o700).create(old.path("state")).unwrap();
    fs::write(old.path("state/store.db"), include_bytes!("stores/0.1.0.db")).unwrap();
    let everything = |it| (records(it), rows(it, "SELECT event FROM events"));
    let before = everything(&old);
    assert_has(&old.exits(1, "run -c secap.yaml"), "secap store to-etcd");
    assert_has(&new.exits(1, "store from-etcd -c secap.yaml"), "etcd has no store under /secap");

    old.secap("store to-etcd -c secap.yaml");
    assert_has(&old.exits(1, "store to-etcd -c secap.yaml"), "--replace");
    for secap in [&old, &new] {
        assert_eq!(secap.json("store from-etcd -c secap.yaml")["records"], before.0.len());
    }
    assert_eq!((everything(&old), records(&new)), (before.clone(), before.0));
    let key = |it: &Controller| fs::read(it.path("state/key")).unwrap();
    assert_eq!(key(&old), key(&new));
    assert_has(&new.exits(1, "store from-etcd -c secap.yaml"), "has another store");

    old.secap("store to-etcd -c secap.yaml --replace");
    old.run("");
    await_role(&old, Duty::Primary);
    let then: serde_json::Value = serde_json::from_str(include_str!("stores/0.1.0.json")).unwrap();
    let now = old.secap("hosts --json");
    then["hosts"]
        .as_array()
        .unwrap()
        .iter()
        .for_each(|it| assert_has(&now, &it["mac"].to_string()));
}

#[test]
#[ignore = "needs etcd"]
fn a_store_beyond_the_limits_of_a_request_moves_while_etcd_is_compacted() {
    let etcd = Etcd::start();
    let switches = config(&[free_address()]);
    let mut old = Controller::start(&switches);
    stop(&mut old);
    let many = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4500)
                INSERT INTO records SELECT 'future', 'a/' || i, json_quote(hex(zeroblob(200))) FROM n";
    Connection::open(old.path("state/store.db")).unwrap().execute_batch(many).unwrap();
    old.configure(&(switches.clone() + &etcd.setting("")));
    let new = Controller::prepare(&(switches + &etcd.setting("")));
    thread::scope(|scope| {
        let moving = scope.spawn(|| {
            old.secap("store to-etcd -c secap.yaml");
            new.secap("store from-etcd -c secap.yaml");
        });
        while !moving.is_finished() {
            etcd.ctl("put other 1");
            etcd.compact();
        }
    });
    assert!(records(&new).len() >= 4500 && records(&new) == records(&old));
    assert_eq!(etcd.ctl("get --prefix /secap/staged/ --keys-only"), "");
}

#[test]
#[ignore = "needs etcd"]
fn a_standby_shows_the_store_and_takes_over_all_of_it() {
    let (etcd, switch) = (Etcd::start(), Switch::start(Target::Embedded));
    let text = config(&[switch.address]) + &etcd.setting("");
    let mut first = Controller::start(&text);
    first.await_ready();
    let mut second = Controller::start(&text);
    first.secap(&format!("bind s1:1 --mac {MAC} --ip 10.0.0.1"));
    first.secap("block s1:1");
    until("the standby shows the change", || second.port("s1:1")["role"] == "blocked");
    assert_has(&second.exits(1, "block s1:2"), first.path("state").to_str().unwrap());
    assert_eq!(
        fs::read(first.path("state/key")).unwrap(),
        fs::read(second.path("state/key")).unwrap()
    );

    stop(&mut first);
    second.await_ready();
    // No switch holds a blocked port's host, so only the store can have told of it.
    assert_eq!(second.json("hosts")[0]["origin"], "static");

    // The next write finds that the seat is not ours, though the lease lives.
    second.signal(Signal::SIGSTOP);
    etcd.ctl("del /secap/primary");
    etcd.ctl("put /secap/primary usurper");
    second.signal(Signal::SIGCONT);
    second.exits(1, "unblock s1:1");
    await_role(&second, Duty::Standby);
    assert_has(&etcd.ctl("get /secap/data/records/port/s1:1"), r#""blocked":true"#);

    // Its copy outlives the loss of etcd's data, and restores it.
    etcd.ctl("del --prefix /secap/");
    await_store_problem(&second, "etcd has lost the store");
    stop(&mut second);
    second.secap("store to-etcd -c secap.yaml");
    second.run("");
    second.await_ready();
    assert_eq!(second.json("hosts")[0]["mac"], MAC);

    etcd.process.signal(Signal::SIGSTOP);
    assert_has(&second.exits(1, "unblock s1:1"), "nothing was changed: no member of etcd answers");
    await_store_problem(&second, "no member of etcd answers");
    assert_has(&second.http("GET /healthz", "Host: localhost"), "503");
    assert_eq!(second.port("s1:1")["role"], "blocked");
}

#[test]
#[ignore = "needs etcd and openssl"]
fn tls_and_a_password_work_and_each_mistake_is_named() {
    let files = Controller::prepare("");
    let script = r#"
        new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
            -nodes -subj /CN=$name -keyout $name.key -out $name.pem "$@"; }
        new ca; new other-ca; echo secret > right; echo guess > wrong
        for name in etcd client; do new $name -CA ca.pem -CAkey ca.key \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:$name; done"#;
    let made = Command::new("sh").args(["-ec", script]).current_dir(files.path("")).output();
    assert!(made.as_ref().unwrap().status.success(), "{made:?}");
    let within = |text: &str| text.replace('@', files.path("").to_str().unwrap());
    let etcd = Etcd::with(
        "https",
        &within(
            "--cert-file @etcd.pem --key-file @etcd.key --trusted-ca-file @ca.pem \
             --client-cert-auth --bcrypt-cost 4",
        ),
        &within("--insecure-skip-tls-verify --cert @client.pem --key @client.key"),
    );
    for line in [
        "user add root:root",
        "user grant-role root root",
        "user add secap:secret",
        "role add secap",
        "role grant-permission secap --prefix readwrite /secap/",
        "user grant-role secap secap",
        "auth enable",
    ] {
        etcd.ctl(line);
    }
    let setting = |more: &str| config(&[free_address()]) + &etcd.setting(&within(more));
    let tls = "tls: {ca: @ca.pem, server_name: etcd, cert: @client.pem, key: @client.key}";
    let good = format!("{tls}, user: secap, password_file: @right");
    for (more, cause) in [
        (good.replace("@ca", "@other-ca"), "invalid peer certificate"),
        (good.replace("@ca", "@absent"), "absent.pem"),
        (good.replace("@right", "@wrong"), "invalid user ID or password"),
        (good.replace("@right", "@absent"), "cannot read etcd's password"),
        (format!("{good}, prefix: /other"), "permission denied"),
        (tls.into(), "permission denied"),
        (String::new(), "no member of etcd answers"),
    ] {
        assert_has(
            &Controller::prepare(&setting(&more)).exits(1, "store from-etcd -c secap.yaml"),
            cause,
        );
    }

    let secap = Controller::start(&setting(&good));
    await_role(&secap, Duty::Primary);
    secap.secap("block s1:1");
    // This voids its token.
    for line in ["user delete secap", "user add secap:secret", "user grant-role secap secap"] {
        etcd.ctl(&format!("--user root:root {line}"));
    }
    secap.secap("block s1:2");
    assert_has(&etcd.ctl("--user root:root get /secap/data/records/port/s1:2"), "blocked");
    assert!(!(secap.log() + &secap.secap("check secap.yaml")).contains("secret"));
}
