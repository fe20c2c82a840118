//! What an operator sees in a terminal, and how the commands find their testbed.

use std::{os::unix::process::CommandExt, process::Stdio};

use serde_json::json;

use crate::bed::{Bed, assert_has, fail, succeed, until};

crate::on_each_target! { "needs namespaces and ping":
    secure_mode_says_who_needs_a_binding_and_why_gives_it,
}

/// All that a command shows in a terminal of this width, its progress included.
fn in_terminal(bed: &Bed, columns: u16, line: &str) -> String {
    let line = format!("stty cols {columns} rows 50; secap {line} || :");
    succeed(bed.program("script").args(["-qec", &line, "/dev/null"]).env("TERM", "xterm"))
}

fn report(bed: &Bed, line: &str) -> String {
    let output = bed.command(line).output().unwrap();
    assert!(output.status.success() && output.stdout.is_empty(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn secure_mode_says_who_needs_a_binding_and_why_gives_it(target: &str) {
    let bed = Bed::up(target, "paper");
    bed.await_ping("h1", "h3");
    bed.await_ping("h4", "fe80::ff:fe00:3%eth0");
    until("both are bound", || bed.json("hosts s1").as_array().unwrap().len() == 2);
    let said = report(&bed, "mode set s1 secure");
    assert!(
        said.lines().any(|line| line.starts_with("s1:1") && line.ends_with("keeps talking")),
        "{said}"
    );
    assert_has(&said, "fe80::ff:fe00:4 has no IPv4 address bound, and needs a DHCP lease");
    assert_has(&said, "s1:4: no host is bound");

    assert_has(&bed.refusal("testbed pingall"), "secap why h1 h4");
    let why = bed.json("why h4 h3");
    assert_eq!([&why["talks"], &why["problems"][0]["kind"]], ["no", "unbound"], "{why:#}");
    let drops = bed.port("s1:3")["drops"].to_string();
    assert!(drops.contains("unbound") && !drops.contains("spoof"), "{drops}");
    bed.secap(why["problems"][0]["commands"][0].as_str().unwrap().strip_prefix("secap ").unwrap());
    until("all talk", || bed.command("testbed pingall").output().unwrap().status.success());
    assert_eq!(bed.json("why h4 h3")["path"][2], json!({"enters": "s3:2", "leaves": "s3:3"}));
    assert_has(&bed.secap("tables s1 owned_ip"), "ip=10.0.0.4");
}

#[test]
#[ignore = "needs namespaces and ping"]
fn tables_fit_a_terminal_and_are_whole_in_a_pipe() {
    let bed = Bed::up("embedded", "paper");
    let ips: Vec<_> = (1..9).map(|n| format!("2001:db8:aaaa:bbbb:cccc:dddd:eeee:{n}")).collect();
    bed.secap(&format!(
        "bind s1:1 --mac 02:00:00:00:00:01 --ip 10.0.0.1 --ip {}",
        ips.join(" --ip ")
    ));
    bed.sh("h1", "ip address add 10.0.0.77/32 dev eth0; ping -c 1 -W 0.1 -I 10.0.0.77 h3 || :");
    let lines = [
        "status",
        "ports",
        "ports s1:1",
        "links",
        "links s1:2",
        "hosts",
        "events",
        "tables s1",
        "attack",
        "doctor",
        "testbed status",
    ];
    for (line, columns) in lines.into_iter().flat_map(|line| [(line, 100), (line, 60)]) {
        let shown = in_terminal(&bed, columns, line);
        // What precedes a control sequence is a spinner, which has been wiped.
        let widths =
            shown.lines().filter(|line| !line.contains('\x1b')).map(|line| line.chars().count());
        assert!(widths.max().unwrap() <= columns.into(), "{line}:\n{shown}");
    }
    assert_has(&bed.secap("ports"), &ips.join(" "));

    // Unanswered pings take seconds.
    bed.secap("block s1");
    assert_has(&in_terminal(&bed, 100, "testbed pingall"), "s working");
}

#[test]
#[ignore = "needs namespaces and ping"]
fn lists_are_filtered_and_registers_watched() {
    let bed = Bed::up("embedded", "paper");
    let _watch =
        bed.spawn("controller", "watch.log", "secap registers s1:4 ipv4_lock --watch=20ms");
    until("it has read", || bed.read("watch.log").contains("ipv4_lock"));
    bed.sh("x1", "ip address add 10.0.0.9/24 dev eth0");
    bed.await_ping("x1", "h3");
    until("it shows the lock", || bed.read("watch.log").contains("s1:4  ipv4_lock  - -> 10.0.0.9"));

    bed.secap("block s1:3-4");
    bed.secap("testbed link s3:1 down");
    until("the port is down", || bed.port("s3:1")["up"] == false);
    let column = |line: &str, key: &str| {
        let rows = bed.json(line);
        Vec::from_iter(rows.as_array().unwrap().iter().map(|row| row[key].as_str().unwrap()))
            .join(" ")
    };
    for (line, key, wanted) in [
        ("ports s2", "port", "s2:1 s2:2 s2:3"),
        ("ports --switch s1 --state blocked", "port", "s1:3 s1:4"),
        ("ports --port s3:1-2 --state down", "port", "s3:1"),
        ("hosts s1:4", "mac", "02:00:00:01:00:01"),
        ("links s3 --state verified", "a", "s2:3"),
        ("links --state rejected", "a", ""),
        // A stray frame at a blocked port is of that kind too, but is no warning.
        ("events s1 --kind blocked --severity warning --since 1h", "port", "s1:3 s1:4"),
        ("events --until 1h", "kind", ""),
    ] {
        assert_eq!(column(line, key), wanted, "{line}");
    }
    assert_has(&bed.refusal("ports s1:60"), "s1 has no port 60\n  help: it has s1:1-4");
    assert_has(&bed.refusal("unblock s1:3-5"), "s1 has no port 5");
    assert_eq!(bed.port("s1:3")["role"], "blocked");

    let file = bed
        .read("state/testbed.yaml")
        .replace("\nports: {}", "\nports: {s3:3: {mac: 02:00:00:00:00:33}}");
    bed.write("state/testbed.yaml", &file);
    assert_has(&report(&bed, "reload --dry-run"), "s3:3 would lose 02:00:00:00:00:03");
    assert_eq!(bed.port("s3:3")["mac"], "02:00:00:00:00:03");

    bed.secap("testbed kill s2");
    assert_has(&bed.secap("testbed status"), "killed: s2");
}

#[test]
#[ignore = "needs root, user namespaces and tcpdump"]
fn an_ordinary_user_is_told_of_roots_testbed_and_can_capture_in_their_own() {
    const NOBODY: u32 = 65534;
    let (roots, bed) = (Bed::up("embedded", "linear,1"), Bed::empty());
    // The build directory may be closed to other users.
    succeed(bed.program("cp").args([crate::bed::SECAP, "secap"]));
    std::os::unix::fs::chown(bed.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
    let shell = |line: &str| {
        let mut command = bed.program("sh");
        command.args(["-ec", line]).uid(NOBODY).gid(NOBODY).env("HOME", bed.path(""));
        command
    };
    let help = format!("`sudo secap --dir {} testbed down`", roots.dir().display());
    assert_has(&fail(shell("secap testbed down").env_remove("SECAP_DIR")), &help);
    assert_has(&succeed(&mut shell("secap testbed list")), &roots.dir().to_string_lossy());

    let manual = include_str!("../../docs/testbed.md");
    let line = manual.lines().find(|line| line.contains("-- tcpdump")).unwrap();
    succeed(&mut shell("secap testbed up"));
    let mut capture = shell(&format!("exec {line} -c 1"));
    let capture = capture.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    succeed(&mut shell("secap testbed exec h1 -- ping -c 1 -w 30 h3"));
    let captured = capture.wait_with_output().unwrap();
    assert!(captured.status.success() && !captured.stdout.is_empty(), "{captured:?}");
}
