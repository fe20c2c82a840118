//! Testbeds of containers, from images made of this machine's own programs.

use std::process::Command;

use serde_json::Value;

use crate::{
    bed::{Bed, assert_has, fail, succeed, until},
    lifecycle::assert_nothing_left,
};

/// An image that is removed when this is dropped.
pub struct Image(pub String);

impl Image {
    /// Holds a shell, a few tools and `programs`, with their libraries.
    pub fn of(bed: &Bed, programs: &str) -> Self {
        let name = format!("secap-test:{:08x}", rand::random::<u32>());
        let script = format!(
            r#"root=$(mktemp -d -p .); mkdir $root/bin $root/tmp
            for name in sh grep sleep ip ping {programs}; do
                cp "$(command -v $name)" $root/bin
                ldd $root/bin/$name | grep -o '/[^ ]*' | xargs cp --parents -t $root
            done
            tar -C $root -c . | docker import -c 'ENV LD_LIBRARY_PATH=/usr/local/lib' - {name}"#
        );
        succeed(bed.program("sh").args(["-ec", &script]));
        Self(name)
    }

    /// Holds the switch of `target` as well.
    pub fn for_target(bed: &Bed, target: &str, programs: &str) -> Self {
        let switch = match target {
            "bmv2" => "simple_switch_grpc",
            "stratum" => "stratum_bmv2",
            _ => "secap",
        };
        Self::of(bed, &format!("{switch} {programs}"))
    }

    fn containers(&self) -> String {
        docker(&format!("ps --all --quiet --filter ancestor={}", self.0))
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        let _ = Command::new("docker").args(["rmi", "--force", &self.0]).output();
    }
}

#[track_caller]
pub fn docker(line: &str) -> String {
    succeed(Command::new("docker").args(line.split(' ')))
}

crate::on_each_target!("needs root and Docker": containers_forward_restart_and_go_away);

fn containers_forward_restart_and_go_away(target: &str) {
    let bed = Bed::empty();
    let image = Image::for_target(&bed, target, "");
    let options = format!("--docker --target {target} --image {0} --host-image {0}", image.0);
    let up = bed.json(&format!("testbed up {options}"));
    assert_eq!(image.containers().lines().count(), 9);
    bed.await_ping("h1", "10.0.0.3");
    assert_eq!(bed.shell("h1", "exit 7").status().unwrap().code(), Some(7));
    crate::modes::assert_each_is_enforced(&bed);

    // These use all that a scenario can do to a container. The rest are run in namespaces.
    bed.secap("attack arp-poison host-hijack persona-hijack lldp-relay port-amnesia");

    // The switch's control address is on no network of its hosts.
    let control = up["switches"][0]["address"].as_str().unwrap().split_once(':').unwrap().0;
    let delivered =
        || bed.sh("s1", "while read -r l; do echo $l; done < /proc/net/snmp | grep ^Icmp:");
    let before = delivered();
    bed.sh("h4", &format!("ip route add {control} dev eth0"));
    assert!(!bed.pings("h4", control));
    assert_eq!(delivered(), before);

    let container = |node: &Value| node["container"].as_str().unwrap().to_owned();
    docker(&format!("restart {} {}", container(&up["switches"][1]), container(&up["hosts"][2])));
    bed.await_ping("h1", "10.0.0.3");
    bed.secap("testbed kill s3");
    assert!(!bed.pings("h1", "10.0.0.3"));
    bed.secap("testbed start s3");
    until("h3 is back", || bed.pings("h1", "10.0.0.3"));

    bed.secap("testbed down");
    assert_eq!(image.containers(), "");
    assert_nothing_left(&bed);
}

#[test]
#[ignore = "needs root and Docker"]
fn a_start_that_fails_says_why_and_leaves_nothing() {
    let bed = Bed::empty();
    let image = Image::of(&bed, "");
    let up = format!("testbed up --topo linear,1 --docker --host-image {} --image", image.0);
    assert_has(&bed.refusal(&format!("{up} secap-test:absent")), "`docker pull secap-test:absent`");

    let mut without_engine = bed.command(&format!("{up} {}", image.0));
    without_engine.env("DOCKER_HOST", format!("unix://{}", bed.path("absent.sock").display()));
    assert_has(&fail(&mut without_engine), "start the engine");

    // The image lacks the switch, which shows only once the containers run and are wired.
    let refusal = bed.refusal(&format!("{up} {}", image.0));
    assert_has(&refusal, "the container of s1 has ended");
    assert_has(&refusal, "secap: not found");
    assert_eq!(image.containers(), "");
    assert_nothing_left(&bed);
}

#[test]
#[ignore = "needs root and Docker"]
fn with_no_image_one_is_made_and_removed() {
    let bed = Bed::empty();
    let up = bed.json("testbed up --docker --topo linear,2");
    bed.await_ping("h1", "10.0.0.2");
    let switch = up["switches"][0]["container"].as_str().unwrap();
    let image = docker(&format!("inspect --format {{{{.Image}}}} {switch}"));
    assert_eq!(bed.sh("s1", "secap --version"), bed.secap("--version"));

    bed.secap("testbed down");
    assert!(!docker("images --all --quiet --no-trunc").contains(image.trim()));
    assert_nothing_left(&bed);
}

#[test]
#[ignore = "needs root and Docker"]
fn pull_gets_only_the_image_that_is_missing() {
    let bed = Bed::empty();
    let published = Image::of(&bed, "secap");
    let wanted = Image(format!("{}-pulled", published.0));
    // This `docker` stands in for the registry, which has one image.
    let real = succeed(Command::new("sh").args(["-c", "command -v docker"]));
    let (real, from, to) = (real.trim(), &published.0, &wanted.0);
    let script = format!(
        r#"[ "$1" = pull ] || exec {real} "$@"
        echo "$3" | tee -a pulls; [ "$3" = {to} ] && {real} tag {from} {to}"#
    );
    bed.script("docker", &script);

    let up = "testbed up --docker --topo linear,1 --image";
    assert_has(&bed.refusal(&format!("{up} {to}")), "add --pull");
    assert_has(&bed.refusal(&format!("{up} {to}-2 --pull")), &format!("pull {to}-2` failed"));
    for _ in 0..2 {
        bed.json(&format!("{up} {to} --pull"));
        bed.secap("testbed down");
    }
    assert_eq!(bed.read("pulls"), format!("{to}-2\n{to}\n"));
}
