//! Starting, entering and ending a testbed.

use std::{fs, io::Write, os::unix::process::CommandExt, process::Stdio};

use nix::sys::signal::Signal;
use secap::testbed::{Plan, Target, Testbed, Topology};

use crate::bed::{Bed, Running, SECAP, assert_has, fail, succeed, until};

#[track_caller]
pub fn assert_nothing_left(bed: &Bed) {
    assert_eq!(bed.processes(), [""; 0]);
    let files = fs::read_dir(bed.dir()).into_iter().flatten().map(|file| file.unwrap().file_name());
    assert_eq!(files.filter(|name| name != "logs").collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn commands_say_what_is_missing() {
    let bed = Bed::empty();
    assert_has(&bed.refusal("testbed exec h1 -- true"), "no testbed is running");
    assert_has(&bed.refusal("testbed up --topo ring,3"), "no topology or file named");
    for (options, missing) in [
        ("--target bmv2", "simple_switch_grpc is not on PATH"),
        ("--target stratum", "stratum_bmv2 is not on PATH"),
        ("--docker", "install Docker Engine"),
    ] {
        let mut up = bed.command(&format!("testbed up {options}"));
        assert_has(&fail(up.env("PATH", bed.path(""))), missing);
    }
    bed.secap("testbed down");
    assert!(!bed.dir().exists());
}

#[test]
fn the_store_of_another_controller_is_left_alone() {
    let bed = Bed::empty();
    fs::create_dir(bed.dir()).unwrap();
    bed.write("state/store.db", "bindings");
    assert_has(&bed.refusal("testbed up"), "store.db is not a testbed's");
    bed.secap("testbed down");
    assert_eq!(bed.read("state/store.db"), "bindings");
}

#[test]
#[ignore = "needs namespaces and iproute2"]
fn exec_changes_only_the_network() {
    let bed = Bed::up("embedded", "paper");
    let mut command = bed.shell("h2", "cat; pwd; echo $$; ls /sys/class/net >&2; exit 7");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"input\n").unwrap();
    let expected = format!("input\n{}\n{}\n", bed.dir().parent().unwrap().display(), child.id());
    let output = child.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
    assert_has(&String::from_utf8_lossy(&output.stderr), "eth0\n");
    assert_eq!(output.status.code(), Some(7));

    assert_has(&bed.sh("h2", "ip address show eth0"), "10.0.0.2/24");
    assert_has(&bed.sh("s1", "ip link"), "s1-eth4");
    let absent = bed.command("testbed exec h1 -- no-such-program").output().unwrap();
    assert_eq!(absent.status.code(), Some(127));
    for (line, cause) in [
        ("exec h9 -- true", "the hosts are h1, h2, h3, h4, x1, x3"),
        ("kill h1", "neither `controller` nor a switch"),
        ("start s1", "s1 is already running"),
        ("link s2:4 down", "s2 has ports 1, 2, 3"),
        ("up", "already running"),
    ] {
        assert_has(&bed.refusal(&format!("testbed {line}")), cause);
    }
    bed.await_ping("h1", "10.0.0.2");
}

#[test]
#[ignore = "needs namespaces and iproute2"]
fn switches_listen_only_where_hosts_are_not() {
    let bed = Bed::up("embedded", "paper");
    let listening = bed.sh("controller", "ss -Hltn | awk '{print $4}' | sort");
    assert_eq!(listening, "127.0.0.1:50001\n127.0.0.1:50002\n127.0.0.1:50003\n");
    assert_eq!(bed.sh("controller", "ip -o address | awk '{print $2}' | sort -u"), "lo\n");
    assert_eq!(bed.sh("controller", "cat /proc/sys/net/ipv4/conf/s1-eth1/route_localnet"), "0\n");
    assert_eq!(bed.sh("h1", "ss -Hltn"), "");
}

#[test]
#[ignore = "needs namespaces and ping"]
fn down_ends_one_testbed_and_all_that_runs_in_it() {
    let (bed, other) = (Bed::up("embedded", "paper"), Bed::up("embedded", "linear,2"));
    bed.sh("h1", "setsid sleep 600 >/dev/null 2>&1 &");
    until("the guest runs", || bed.processes().iter().any(|line| line.starts_with("sleep")));
    bed.secap("testbed down");
    assert_nothing_left(&bed);
    other.await_ping("h1", "10.0.0.2");

    bed.secap("testbed up --topo linear,1");
    assert_eq!(bed.json("ports").as_array().unwrap().len(), 1, "the old testbed shows through");
}

#[test]
#[ignore = "needs namespaces"]
fn an_interrupted_start_leaves_nothing() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let bed = Bed::empty();
        // Vetting takes so long that the testbed never comes up.
        let slow = "links: [[s1:1, s2:1]]\n\
                    controller: {profile: secap, links: {variance: {samples: 1000, interval: 1s}}}";
        bed.write("slow.yaml", slow);
        let up = Running(bed.command("testbed up --topo slow.yaml").spawn().unwrap());
        until("the controller runs", || bed.command("status").output().unwrap().status.success());
        up.signal(signal);
        until("every process has ended", || bed.processes().is_empty());
        assert_nothing_left(&bed);
    }
}

#[test]
#[ignore = "needs namespaces"]
fn a_temporary_testbed_takes_its_directory_with_it() {
    let plan = Plan::new(Topology::paper(), Target::Embedded).unwrap();
    let mut testbed = Testbed::temporary(Plan { secap: SECAP.into(), ..plan }).unwrap();
    let dir = testbed.dir().to_owned();
    let controller = testbed.controller().unwrap().overview().unwrap().pid;
    drop(testbed);
    assert!(!dir.exists() && !fs::exists(format!("/proc/{controller}")).unwrap());
}

#[test]
#[ignore = "needs namespaces"]
fn a_switch_that_fails_to_start_is_quoted_and_nothing_is_left() {
    let bed = Bed::empty();
    let third_fails = r#"case "$*" in
        --help) echo options ;;
        *s3-eth*) echo "out of ideas" >&2; exit 3 ;;
        *) exec secap switch --grpc-addr "$(echo "$*" | sed 's/.* //')" ;;
    esac"#;
    bed.script("simple_switch_grpc", third_fails);
    let refusal = bed.refusal("testbed up --target bmv2");
    assert_has(&refusal, "s3 has ended (exit status: 3)\n  | out of ideas");
    assert_nothing_left(&bed);
}

#[test]
#[ignore = "needs root and user namespaces"]
fn an_ordinary_user_can_do_it_all() {
    const NOBODY: u32 = 65534;
    let bed = Bed::empty();
    // The build directory may be closed to other users.
    succeed(bed.program("cp").args([SECAP, "secap"]));
    std::os::unix::fs::chown(bed.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
    let run = |line: &str| succeed(bed.program("sh").args(["-ec", line]).uid(NOBODY).gid(NOBODY));
    run("secap testbed up");
    run("secap testbed exec h1 -- ping -c 1 -W 30 10.0.0.3");
    run("secap testbed exec h1 -- secap testbed exec x1 -- ip address add 10.0.0.9/24 dev eth0");
    run("secap testbed kill s2; secap testbed start s2; secap testbed link s1:4 down");
    assert_has(&run("secap registers s1"), "02:00:00:00:00:01");
    run("secap testbed down");
    assert_nothing_left(&bed);
}

#[test]
#[ignore = "needs user namespaces"]
fn a_machine_that_forbids_namespaces_is_named_as_the_cause() {
    let bed = Bed::empty();
    // The limit belongs to the new user namespace, not to the machine.
    let line = "echo 0 > /proc/sys/user/max_net_namespaces; secap testbed up";
    let refusal = fail(bed.program("unshare").args(["--map-root-user", "sh", "-c", line]));
    assert_has(&refusal, "this machine does not allow a network of namespaces");
    assert_nothing_left(&bed);
}

crate::on_each_target!("needs namespaces": a_wrong_cpu_port_is_named);

fn a_wrong_cpu_port_is_named(target: &str) {
    let bed = Bed::up(target, "linear,1");
    bed.secap("testbed kill s1");
    let line = match target {
        "bmv2" => "simple_switch_grpc --no-p4 --device-id 1 -- --cpu-port 64 --grpc-server-addr",
        // 64 is its default.
        "stratum" => {
            "stratum_bmv2 -logtostderr -initial_pipeline state/testbed.d/s1/initial.json \
             -chassis_config_file state/testbed.d/s1/chassis.pb.txt -write_req_log_file= \
             -read_req_log_file= -forwarding_pipeline_configs_file /dev/null \
             -persistent_config_dir / -local_stratum_url 127.0.0.1:55001 -external_stratum_urls"
        }
        _ => "secap switch --device-id 1 --cpu-port 64 --grpc-addr",
    };
    let _switch = bed.spawn("s1", "switch.log", &format!("{line} 127.0.0.1:50001"));
    until("the CPU port is blamed", || {
        let status = bed.command("status").output().unwrap();
        String::from_utf8_lossy(&[status.stdout, status.stderr].concat()).contains("--cpu-port 255")
    });
}
