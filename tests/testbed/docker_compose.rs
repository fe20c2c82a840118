//! The compose files. Their images are made of this machine's own programs, and not built.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    os::unix::fs::{PermissionsExt, chown},
    path::Path,
    process::{Command, Stdio},
};

use serde_json::Value;

use crate::{
    bed::{Bed, Running, assert_has, succeed, until},
    docker::{Image, docker},
};

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// A compose project with one service, which is taken down when this is dropped.
struct Project<'a> {
    bed: &'a Bed,
    name: String,
    file: &'a str,
    service: &'a str,
    variables: &'a [(&'a str, &'a str)],
}

impl<'a> Project<'a> {
    /// Starts `service` of `file`, with the YAML of `changes` laid over it.
    fn up(
        bed: &'a Bed,
        (file, service): (&'a str, &'a str),
        changes: &str,
        variables: &'a [(&'a str, &'a str)],
    ) -> Self {
        bed.write("changes.yaml", &format!("services: {{ {service}: {{ {changes} }} }}"));
        let name = format!("secap-test-{:08x}", rand::random::<u32>());
        let project = Self { bed, name, file, service, variables };
        succeed(&mut project.compose("up --detach --no-build"));
        project
    }

    fn compose(&self, line: &str) -> Command {
        let plugin = Command::new("docker").args(["compose", "version"]).output().unwrap();
        let words: &[_] =
            if plugin.status.success() { &["docker", "compose"] } else { &["docker-compose"] };
        let mut command = self.bed.program(words[0]);
        command.args(&words[1..]).args(["-p", &self.name, "-f"]);
        command.arg(Path::new(SOURCE).join(self.file)).args(["-f", "changes.yaml"]);
        command.args(line.split(' ')).envs(self.variables.iter().copied());
        command
    }

    fn secap(&self, line: &str) -> Command {
        self.compose(&format!("exec -T {} secap {line}", self.service))
    }

    fn container(&self) -> String {
        succeed(&mut self.compose("ps -q")).trim().into()
    }

    fn await_health(&self) {
        let ask = format!("inspect --format {{{{.State.Health.Status}}}} {}", self.container());
        until("the container is healthy", || docker(&ask).trim() == "healthy");
    }
}

impl Drop for Project<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.compose("logs").status();
        }
        let _ = self.compose("down --volumes").output();
    }
}

fn get(address: &str, path: &str) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

crate::on_each_target!("needs root, Docker Compose and BusyBox": one_command_gives_a_testbed);

fn one_command_gives_a_testbed(target: &str) {
    let bed = Bed::empty();
    let image = Image::for_target(&bed, target, "secap busybox");
    let changes = format!(
        "image: '{}', entrypoint: [/start], volumes: ['{SOURCE}/docker/testbed.sh:/start:ro']",
        image.0
    );
    let variables = [("SECAP_TARGET", target), ("SECAP_PORT", "0")];
    let project = Project::up(&bed, ("compose.yaml", "testbed"), &changes, &variables);
    project.await_health();
    assert_has(&succeed(&mut project.compose("logs")), &format!("paper is up on {target}"));
    succeed(&mut project.secap("testbed exec h1 -- ping -c 1 -w 30 10.0.0.3"));
    assert_has(&succeed(&mut project.secap("registers s1 --port 1")), "02:00:00:00:00:01");
    let readme = crate::manual::steps(include_str!("../../README.md"));
    let line =
        readme.iter().find_map(|step| step.line.strip_prefix("docker compose exec testbed secap "));
    assert_has(&succeed(&mut project.secap(line.unwrap())), "1 of 1 stopped");

    let published = docker(&format!("port {} 80", project.container()));
    let page = published.trim();
    assert!(page.starts_with("127.0.0.1:"), "{published}");
    // The page keeps one request open while it makes others.
    let _open = TcpStream::connect(page).unwrap();
    assert_has(&get(page, "/"), "<title>");
    assert_has(&get(page, "/metrics"), "secap_");

    // The last testbed's files are still in the container.
    succeed(&mut project.compose("restart"));
    project.await_health();
    succeed(&mut project.secap("testbed exec h1 -- ping -c 1 -w 30 10.0.0.3"));
}

#[test]
#[ignore = "needs root, Docker Compose and openssl"]
fn the_controller_reads_a_key_that_only_its_owner_may() {
    let bed = Bed::empty();
    let certificates = "mkdir config; cd config
        new() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
            -nodes -subj /CN=$name -keyout $name.key -out $name.pem \"$@\"; }
        new ca
        for name in switch controller; do
            new $name -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE \
                -addext subjectAltName=IP:127.0.0.1
        done";
    succeed(bed.program("sh").args(["-ec", certificates]));
    let key = bed.path("config/controller.key");
    chown(&key, Some(1000), Some(1000)).unwrap();
    fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();

    let mut switch = bed.command(
        "switch --grpc-addr 127.0.0.1:0 --tls-cert config/switch.pem --tls-key config/switch.key \
         --tls-client-ca config/ca.pem",
    );
    let mut switch = Running(switch.stdout(Stdio::piped()).spawn().unwrap());
    let line = BufReader::new(switch.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let address = line.strip_prefix("listening on ").unwrap();
    let config = format!(
        "switches: {{ s1: {{ address: '{address}', device_id: 0, ports: [1] }} }}\n\
         tls: {{ ca: ca.pem, cert: controller.pem, key: controller.key }}\n\
         http: {{ enabled: false }}"
    );
    bed.write("config/secap.yaml", &config);

    let image = Image::of(&bed, "secap");
    let changes =
        format!("entrypoint: [secap], volumes: ['{}:/etc/secap:ro']", bed.path("config").display());
    let variables = [("SECAP_IMAGE", image.0.as_str())];
    let project = Project::up(&bed, ("docker/compose.yaml", "controller"), &changes, &variables);
    until("the switch is ready", || {
        let status = project.secap("status --json").output().unwrap().stdout;
        serde_json::from_slice(&status).is_ok_and(|it: Value| it["switches"][0]["state"] == "ready")
    });
}

#[test]
#[ignore = "needs root, Docker Compose and etcd"]
fn two_controllers_share_a_store_in_etcd() {
    let bed = Bed::empty();
    let image = Image::of(&bed, "secap etcd");
    let variables = [("SECAP_IMAGE", image.0.as_str()), ("ETCD_IMAGE", image.0.as_str())];
    let project = Project::up(&bed, ("docker/etcd.yaml", "s1"), "init: false", &variables);
    let secap = |n: u8, line: &str| project.compose(&format!("exec -T controller{n} secap {line}"));
    let rules = |n: u8| {
        let status = secap(n, "status --json").output().unwrap().stdout;
        serde_json::from_slice(&status).is_ok_and(|it: Value| it["switches"][0]["state"] == "ready")
    };
    let mut first = 1;
    until("one controller has the switch", || {
        first = 3 - first;
        rules(first)
    });
    succeed(&mut secap(first, "bind s1:1 --mac 02:00:00:00:00:0a"));
    succeed(&mut project.compose(&format!("kill controller{first} etcd1")));
    until("the other has it", || rules(3 - first));
    assert_has(&succeed(&mut secap(3 - first, "hosts")), "static");
}
