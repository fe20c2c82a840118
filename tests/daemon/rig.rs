//! Switches and controllers as child processes, used as an operator would.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    path::PathBuf,
    process::{Child, Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use secap::{
    control::api::{SwitchState, SwitchView},
    daemon::{Client, Overview},
};
use serde_json::Value;
use tempfile::TempDir;

pub const SECAP: &str = env!("CARGO_BIN_EXE_secap");

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Target {
    Embedded,
    Bmv2,
    Stratum,
}

/// Killed when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// On a loopback address of its own, so that nothing takes the port while it is closed.
pub fn free_address() -> SocketAddr {
    let [a, b, c] = [(); 3].map(|()| rand::random_range(2..255));
    TcpListener::bind((Ipv4Addr::new(127, a, b, c), 0)).unwrap().local_addr().unwrap()
}

/// Device 1.
pub struct Switch {
    pub address: SocketAddr,
    command: Command,
    pub process: Option<Process>,
}

impl Switch {
    pub fn start(target: Target) -> Self {
        Self::with(target, "")
    }

    pub fn with(target: Target, flags: &str) -> Self {
        Self::launch(target, 255, flags)
    }

    pub fn with_wrong_cpu_port(target: Target) -> Self {
        Self::launch(target, 64, "")
    }

    fn launch(target: Target, cpu_port: u16, flags: &str) -> Self {
        let address = free_address();
        let common = format!("{address} --cpu-port {cpu_port}");
        let (mut command, start) = match target {
            Target::Embedded => {
                (Command::new(SECAP), format!("switch --device-id 1 --grpc-addr {common}"))
            }
            Target::Bmv2 => (
                Command::new("simple_switch_grpc"),
                format!("--no-p4 --device-id 1 -- --grpc-server-addr {common}"),
            ),
            Target::Stratum => {
                (crate::stratum_bmv2::command(address, 1), format!("-cpu_port={cpu_port}"))
            }
        };
        command.args(format!("{start} {flags}").split_whitespace());
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let mut switch = Self { address, command, process: None };
        switch.restart();
        switch
    }

    pub fn restart(&mut self) {
        self.process = None;
        self.process = Some(Process(self.command.spawn().unwrap()));
        until("the switch listens", || TcpStream::connect(self.address).is_ok());
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }
}

/// A configuration with switches s1, s2, … of four ports each.
pub fn config(addresses: &[SocketAddr]) -> String {
    let lines = addresses.iter().zip(1..).map(|(address, number)| {
        format!("  s{number}: {{address: {address}, device_id: 1, ports: 1-4}}\n")
    });
    format!("switches:\n{}", lines.collect::<String>())
}

/// A directory with `secap.yaml` and `state`, and the controller that may run there.
pub struct Controller {
    pub process: Option<Process>,
    scratch: TempDir,
}

impl Controller {
    pub fn prepare(config: &str) -> Self {
        let controller = Self { process: None, scratch: tempfile::tempdir().unwrap() };
        controller.configure(config);
        controller
    }

    pub fn start(config: &str) -> Self {
        let mut controller = Self::prepare(config);
        controller.run("");
        controller
    }

    /// Started, with every switch ready.
    pub fn of(switches: &[&Switch]) -> Self {
        let addresses: Vec<_> = switches.iter().map(|switch| switch.address).collect();
        let controller = Self::start(&config(&addresses));
        controller.await_ready();
        controller
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn configure(&self, config: &str) {
        let http = if config.contains("http:") { "" } else { "http: {listen: 127.0.0.1:0}\n" };
        fs::write(self.path("secap.yaml"), format!("{config}\n{http}")).unwrap();
    }

    /// Kills the controller if it runs, and starts it with these flags.
    pub fn run(&mut self, flags: &str) {
        self.process = None;
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut command = self.command(&format!("run -c secap.yaml {flags}"));
        let mut process = Process(command.stderr(log).spawn().unwrap());
        until("the controller answers", || {
            assert_eq!(process.0.try_wait().unwrap(), None);
            Client::connect(&self.path("state")).and_then(|client| client.overview()).is_ok()
        });
        self.process = Some(process);
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.path("state")).unwrap()
    }

    pub fn overview(&self) -> Overview {
        self.client().overview().unwrap()
    }

    pub fn switch(&self, name: &str) -> SwitchView {
        let mut switches = self.overview().status.switches.into_iter();
        switches.find(|switch| switch.name.as_str() == name).unwrap()
    }

    #[track_caller]
    pub fn await_ready(&self) {
        until("every switch is ready", || {
            let status = self.overview().status;
            status.settled && status.switches.iter().all(|one| one.state == SwitchState::Ready)
        });
    }

    /// Waits until `secap status` says this about the switch.
    #[track_caller]
    pub fn await_problem(&self, name: &str, text: &str) {
        until(&format!("{name} has the problem {text:?}"), || {
            self.switch(name).problem.is_some_and(|problem| problem.to_string().contains(text))
        });
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(SECAP);
        command.args(line.split_whitespace()).current_dir(&self.scratch);
        command.env("SECAP_DIR", self.path("state")).env_remove("SECAP_LOG").stdin(Stdio::null());
        command
    }

    /// Runs a command that must end with `code`, and returns all that it printed.
    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> String {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        let text = String::from_utf8([stdout, stderr].concat()).unwrap();
        assert_eq!(status.code(), Some(code), "secap {line}\n{text}");
        text
    }

    #[track_caller]
    pub fn secap(&self, line: &str) -> String {
        self.exits(0, line)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.secap(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn port(&self, name: &str) -> Value {
        let ports = self.json("ports");
        ports.as_array().unwrap().iter().find(|port| port["port"] == name).unwrap().clone()
    }

    /// Whether port `number` of s1 has this in a register, as read from the switch.
    pub fn s1_holds(&self, number: u16, value: &str) -> bool {
        let output = self.command(&format!("registers s1 --port {number}")).output().unwrap();
        String::from_utf8(output.stdout).unwrap().contains(value)
    }

    /// The whole reply to `start`, such as `GET /`, with these header lines.
    pub fn http(&self, start: &str, headers: &str) -> String {
        let url = self.overview().page.unwrap();
        let mut stream = TcpStream::connect(url["http://".len()..].trim_end_matches('/')).unwrap();
        write!(stream, "{start} HTTP/1.1\r\nConnection: close\r\n{headers}\r\n\r\n").unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        let reply = self.http(&format!("GET {path}"), "Host: localhost");
        assert_has(&reply, "HTTP/1.1 200");
        reply.split_once("\r\n\r\n").unwrap().1.into()
    }

    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let metrics = self.get("/metrics");
        let value = metrics.lines().find_map(|line| line.strip_prefix(&format!("secap_{name} ")));
        value.unwrap().parse().unwrap()
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- log\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}

/// Waits for a condition, and returns how long that took.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        thread::sleep(Duration::from_millis(20));
    }
    start.elapsed()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
