//! A testbed in a directory of its own, used as a user would.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use secap::testbed::Testbed;
use serde_json::Value;
use tempfile::TempDir;

pub const SECAP: &str = env!("CARGO_BIN_EXE_secap");

pub struct Bed {
    scratch: TempDir,
}

impl Bed {
    /// A directory, with no testbed yet.
    pub fn empty() -> Self {
        Self { scratch: tempfile::Builder::new().prefix("secap-test-").tempdir().unwrap() }
    }

    pub fn up(target: &str, topology: &str) -> Self {
        let bed = Self::empty();
        bed.secap(&format!("testbed up --target {target} --topo {topology}"));
        bed
    }

    pub fn from_yaml(target: &str, yaml: &str) -> Self {
        let bed = Self::empty();
        bed.write("topology.yaml", yaml);
        bed.secap(&format!("testbed up --target {target} --topo topology.yaml"));
        bed
    }

    /// A file in the directory that commands run in.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn dir(&self) -> PathBuf {
        self.path("state")
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn script(&self, name: &str, text: &str) {
        self.write(name, &format!("#!/bin/sh\n{text}\n"));
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    pub fn open(&self) -> Testbed {
        Testbed::open(&self.dir()).unwrap()
    }

    /// Gives any program the state directory, with `secap` on its PATH.
    pub fn program(&self, program: &str) -> Command {
        let first = [self.scratch.path(), Path::new(SECAP).parent().unwrap()].map(Path::display);
        let path =
            format!("{}:{}:{}:/usr/sbin", first[0], first[1], std::env::var("PATH").unwrap());
        let mut command = Command::new(program);
        command.env("SECAP_DIR", self.dir()).env("PATH", path).current_dir(&self.scratch);
        command.stdin(Stdio::null());
        command
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(SECAP);
        command.args(line.split_whitespace());
        command
    }

    #[track_caller]
    pub fn secap(&self, line: &str) -> String {
        succeed(&mut self.command(line))
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.secap(&format!("--json {line}"))).unwrap()
    }

    /// What a command that must fail says.
    #[track_caller]
    pub fn refusal(&self, line: &str) -> String {
        fail(&mut self.command(line))
    }

    #[track_caller]
    pub fn port(&self, name: &str) -> Value {
        let ports = self.json("ports");
        ports.as_array().unwrap().iter().find(|port| port["port"] == name).unwrap().clone()
    }

    #[track_caller]
    pub fn assert_no_drops(&self, port: &str) {
        let port = self.port(port);
        assert!(port["drops"].as_object().unwrap().is_empty(), "{port}");
    }

    #[track_caller]
    pub fn link_state(&self, end: &str) -> String {
        let links = self.json("links");
        let link =
            links.as_array().unwrap().iter().find(|link| link["a"] == end || link["b"] == end);
        link.map_or("absent", |link| link["state"].as_str().unwrap()).into()
    }

    pub fn shell(&self, host: &str, script: &str) -> Command {
        let mut command = self.command(&format!("testbed exec {host} -- sh -ec"));
        command.arg(script);
        command
    }

    #[track_caller]
    pub fn sh(&self, host: &str, script: &str) -> String {
        succeed(&mut self.shell(host, script))
    }

    pub fn try_sh(&self, host: &str, script: &str) -> bool {
        self.shell(host, script).output().unwrap().status.success()
    }

    /// Starts a program on a host, with its output in the file `log`.
    pub fn spawn(&self, host: &str, log: &str, line: &str) -> Running {
        let file = File::create(self.path(log)).unwrap();
        let mut command = self.shell(host, &format!("exec {line}"));
        Running(command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap())
    }

    pub fn pings(&self, host: &str, address: &str) -> bool {
        self.try_sh(host, &format!("ping -c 1 -W 0.5 {address}"))
    }

    #[track_caller]
    pub fn await_ping(&self, host: &str, address: &str) {
        until(&format!("{host} reaches {address}"), || self.pings(host, address));
    }

    /// A ping every 10 ms, from when the first has been answered.
    #[track_caller]
    pub fn stream(&self, host: &str, address: &str) -> Stream<'_> {
        self.await_ping(host, address);
        let ping = self.spawn(host, "stream.log", &format!("ping -D -n -i 0.01 {address}"));
        let stream = Stream { bed: self, _ping: ping };
        stream.advance();
        stream
    }

    /// The processes that name the state directory or have it in their environment.
    pub fn processes(&self) -> Vec<String> {
        let mark = self.dir().display().to_string();
        let text = |path: PathBuf| {
            String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).replace('\0', " ")
        };
        let all = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
        let all = all.map(|process| (text(process.join("cmdline")), text(process.join("environ"))));
        all.filter(|(line, environment)| line.contains(&mark) || environment.contains(&mark))
            .map(|(line, _)| line)
            .collect()
    }
}

impl Drop for Bed {
    fn drop(&mut self) {
        if thread::panicking() {
            for line in ["links", "ports", "events"] {
                let output = self.command(line).output().unwrap();
                eprintln!("--- {line}\n{}", last_lines(&String::from_utf8_lossy(&output.stdout)));
            }
            let logs = [self.path(""), self.dir().join("logs")].map(fs::read_dir);
            for log in logs.into_iter().flatten().flatten().flatten().map(|entry| entry.path()) {
                let text = fs::read_to_string(&log).unwrap_or_default();
                if log.extension().is_some_and(|kind| kind == "log") && !text.is_empty() {
                    eprintln!("--- {}\n{}", log.display(), last_lines(&text));
                }
            }
        }
        let _ = self.command("testbed down").output();
    }
}

fn last_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(30)..].join("\n")
}

/// A process that ends when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Stream<'a> {
    bed: &'a Bed,
    _ping: Running,
}

impl Stream<'_> {
    fn answered(&self) -> BTreeSet<u32> {
        let number =
            |line: &str| line.split_once("icmp_seq=")?.1.split_once(" ttl")?.0.parse().ok();
        self.bed.read("stream.log").lines().filter_map(number).collect()
    }

    /// The longest time between two replies so far.
    pub fn longest_gap(&self) -> Duration {
        let time = |line: &str| line.strip_prefix('[')?.split_once(']')?.0.parse::<f64>().ok();
        let log = self.bed.read("stream.log");
        let times: Vec<_> =
            log.lines().filter(|line| line.contains(" ttl")).filter_map(time).collect();
        Duration::from_secs_f64(times.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max))
    }

    /// Waits until ten more pings have been answered.
    #[track_caller]
    pub fn advance(&self) {
        let before = self.answered().len();
        until("pings are answered", || self.answered().len() >= before + 10);
    }

    #[track_caller]
    pub fn assert_none_lost(self) {
        self.advance();
        let answered = self.answered();
        let last = *answered.last().unwrap();
        let lost: Vec<_> = (1..last).filter(|number| !answered.contains(number)).collect();
        assert!(lost.is_empty(), "of {last} pings, these were lost: {lost:?}");
        println!("{last} pings, none lost");
    }
}

/// Waits for a condition, and returns how long that took.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(45), "waited in vain until {what}");
        thread::sleep(Duration::from_millis(20));
    }
    start.elapsed()
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(status.success(), "{:?}: {status}\n{stdout}{stderr}", command.get_args());
    stdout
}

#[track_caller]
pub fn fail(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let stderr = String::from_utf8(stderr).unwrap();
    assert_eq!(status.code(), Some(1), "{:?}\n{stderr}", command.get_args());
    stderr
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

/// A number from the environment, which turns a quick test into a long run.
pub fn setting(name: &str, usual: u32) -> u32 {
    std::env::var(name).map_or(usual, |number| number.parse().unwrap())
}
