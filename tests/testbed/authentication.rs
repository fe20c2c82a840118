//! FreeRADIUS and wpa_supplicant: the example in `testbed/dot1x/`.

use std::time::{Duration, UNIX_EPOCH};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use secap::{testbed::Network, wire::ethernet};
use serde_json::Value;

use crate::{bed::*, on_each_target};

on_each_target!("needs root, FreeRADIUS, wpa_supplicant, udhcpc and the target":
    freeradius_decides_who_gets_in_and_where,
    freeradius_gives_a_binding_to_its_owner_wherever_that_goes,
);

const SUPPLICANT: &str = "wpa_supplicant -D wired -i eth0 -c";

fn example(target: &str) -> Bed {
    let bed = Bed::empty();
    let mut up = bed.program(concat!(env!("CARGO_MANIFEST_DIR"), "/testbed/dot1x/up.sh"));
    succeed(up.args(["--target", target]).env("DOT1X_DIR", bed.path("")));
    bed
}

/// Ends a program that the example started.
fn stop(bed: &Bed, name: &str) {
    let pid = bed.read(&format!("{name}.pid")).trim().parse().unwrap();
    kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap();
}

fn session(bed: &Bed, port: &str) -> Value {
    bed.port(port)["sessions"][0].clone()
}

fn freeradius_decides_who_gets_in_and_where(target: &str) {
    let bed = example(target);
    let mut net = bed.open();
    ["h5", "h6", "h7", "x1"].iter().for_each(|host| net.tap(host).unwrap());

    for (host, port, who, vlan, peer, stranger) in [
        ("h1", "s1:1", Some("alice"), 10, "10.0.0.6", "10.0.0.5"),
        ("h2", "s2:2", Some("bob"), 20, "10.0.0.5", "10.0.0.6"),
        ("h3", "s1:3", None, 10, "10.0.0.6", "10.0.0.5"),
    ] {
        bed.await_ping(host, peer);
        let session = session(&bed, port);
        assert_eq!((session["identity"].as_str(), &session["vlan"]), (who, &vlan.into()));
        assert!(!bed.pings(host, stranger));
        let lease = bed.sh(host, "busybox udhcpc -i eth0 -n -q -f -t 10 -T 1 -s /bin/true 2>&1");
        assert_has(&lease, &format!("lease of 10.0.0.{}", &host[1..]));
    }

    // A wrong password, and then a MAC that the server does not know.
    bed.write("wrong.conf", &bed.read("alice.conf").replace("wonderland", "guess"));
    let _wrong = bed.spawn("h4", "wrong.log", &format!("{SUPPLICANT} wrong.conf"));
    until("the stranger is refused", || {
        assert!(!bed.pings("h4", "10.0.0.6"));
        let cause = session(&bed, "s2:4")["cause"].to_string();
        cause.contains("dot1x: 127.0.0.1:1812 rejected") && cause.contains("rejected its MAC")
    });
    assert!(!bed.pings("h4", "10.0.0.6"));
    let stranger = net.topology().host("h4").unwrap().mac;
    for host in ["h5", "h6", "h7", "x1"] {
        let got = net.receive(host).unwrap();
        assert!(got.iter().all(|got| ethernet::source(&got.frame) != Some(stranger)), "{host}");
    }

    stop(&bed, "radius-1812");
    let _late = bed.spawn("x4", "late.log", &format!("{SUPPLICANT} bob.conf"));
    until("the second server accepts", || session(&bed, "s3:5")["state"] == "authorised");
    assert_has(&bed.read("radius-1912.log"), "Login OK");
    assert_has(&bed.secap("events"), "127.0.0.1:1812 does not answer");

    let stream = bed.stream("h1", "10.0.0.6");
    bed.secap("testbed kill controller");
    stream.advance();
    bed.secap("testbed start controller");
    until("the network settles", || bed.json("status")["settled"] == true);
    stream.assert_none_lost();
    assert_eq!(session(&bed, "s1:1")["identity"], "alice");

    let secret = bed.read("secret");
    let shown = ["check state/testbed.yaml", "events", "--json ports"].map(|line| bed.secap(line));
    assert!(!(shown.concat() + &bed.read("state/logs/controller.log")).contains(secret.trim()));
}

fn freeradius_gives_a_binding_to_its_owner_wherever_that_goes(target: &str) {
    let bed = example(target);
    bed.await_ping("h1", "10.0.0.6");
    let trials = bed.json("attack port-probing");
    let trial = &trials[0];
    assert!(trial["stopped"] == true, "{trial:#}");

    // Alice's laptop goes from desk to desk. The hosts at both play it in turn.
    let mac = bed.open().topology().host("h1").unwrap().mac;
    bed.sh("x4", &format!("ip link set eth0 address {mac}; ip address add 10.0.0.1/24 dev eth0"));
    bed.await_ping("h1", "10.0.0.6");
    let _ping = bed.spawn("h6", "ping.log", "ping -D -n -i 0.005 10.0.0.1");
    for (host, ttl) in [("h1", 61), ("x4", 62)] {
        // By which the answers of the two are told apart.
        bed.sh(host, &format!("echo {ttl} >/proc/sys/net/ipv4/ip_default_ttl"));
        bed.sh(host, "ip neigh replace 10.0.0.6 lladdr 02:00:00:00:00:06 dev eth0");
    }
    stop(&bed, "alice");
    let mut times = Vec::new();
    for turn in 0..setting("SECAP_MOVES", 2) as usize {
        let [(_, left), (host, port)] = match turn % 2 {
            0 => [("h1", "s1:1"), ("x4", "s3:5")],
            _ => [("x4", "s3:5"), ("h1", "s1:1")],
        };
        let _supplicant = bed.spawn(host, "moved.log", &format!("{SUPPLICANT} alice.conf"));
        until("the laptop is in", || bed.read("moved.log").contains("EAP-SUCCESS"));
        bed.await_ping(host, "10.0.0.6");
        assert_eq!(
            (session(&bed, left), &session(&bed, port)["identity"]),
            (Value::Null, &"alice".into())
        );
        times.push(move_time(&bed, 62 - turn % 2));
    }
    println!("{target}: from the server's accept to the first ping at the new port: {times:?}");
}

/// From the last `authorised` event, which the server's accept brings about, to the first answer
/// after it that has this TTL.
fn move_time(bed: &Bed, ttl: usize) -> Duration {
    let events = bed.open().events().unwrap();
    let accepted = events.iter().rfind(|event| event.kind == "authorised").unwrap().time;
    let accepted = accepted.duration_since(UNIX_EPOCH).unwrap();
    let time = |line: &str| line.strip_prefix('[')?.split_once(']')?.0.parse().ok();
    let first = || {
        let log = bed.read("ping.log");
        let answers = log.lines().filter(|line| line.contains(&format!("ttl={ttl}")));
        answers.filter_map(time).find_map(|at| Duration::from_secs_f64(at).checked_sub(accepted))
    };
    until("the laptop answers", || first().is_some());
    first().unwrap()
}
