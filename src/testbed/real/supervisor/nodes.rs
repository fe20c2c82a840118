//! Starting and ending the controller, the switches and the containers.

use std::{
    collections::BTreeSet,
    fs,
    net::TcpStream,
    os::fd::OwnedFd,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::{Supervisor, etcd::SECOND_CONTROLLER};
use crate::{
    config::SwitchName,
    daemon::Client,
    priority,
    testbed::{
        real::{
            CONTROLLER, Target,
            docker::{Docker, SWITCH_DIR},
            namespace::{Namespace, tie_to_parent},
            stratum,
        },
        topology::some_of,
    },
};

const START_TIMEOUT: Duration = Duration::from_secs(60);

/// Containers started at the same time.
const BATCH: usize = 8;

/// A real controller has a machine of its own. Here, a hundred busy switches would starve it.
const CONTROLLER_NICE: i32 = -20;

impl Supervisor {
    pub(super) fn start_all(&mut self) -> Result<()> {
        let switches: Vec<_> = self.plan.topology.switches().cloned().collect();
        let hosts: Vec<_> = self.plan.topology.hosts.iter().map(|host| host.name.clone()).collect();
        if let Some(docker) = self.docker.clone() {
            docker.make_image(&self.plan, &self.files.switches())?;
            let nodes =
                switches.iter().map(SwitchName::as_str).chain(hosts.iter().map(String::as_str));
            for batch in nodes.collect::<Vec<_>>().chunks(BATCH) {
                for (node, namespace) in batch.iter().zip(self.run_containers(&docker, batch)?) {
                    self.wiring.house(node, namespace)?;
                }
            }
            self.wiring.lay()?;
        } else {
            let home = self.wiring.namespace(CONTROLLER)?.clone();
            switches
                .iter()
                .try_for_each(|switch| self.wiring.house(switch.as_str(), home.clone()))?;
            hosts.iter().try_for_each(|host| self.wiring.house(host, Namespace::create()?))?;
            self.wiring.lay()?;
            switches.iter().try_for_each(|switch| self.spawn_switch(switch))?;
        }
        if self.has_etcd {
            self.start_members()?;
        }
        switches.iter().try_for_each(|switch| self.await_switch(switch))?;
        self.start_controller(CONTROLLER)?;
        if self.has_etcd { self.start_second_controller() } else { Ok(()) }
    }

    pub(super) fn kill(&mut self, node: &str) -> Result<()> {
        self.check_killable(node)?;
        ensure!(self.is_running(node)?, "{node} is not running");
        if let Some(mut child) = self.children.remove(node) {
            child.kill().and_then(|()| child.wait())?;
        } else if let Some(docker) = &self.docker {
            docker.kill(node)?;
        }
        self.killed.insert(node.into());
        Ok(())
    }

    pub(super) fn revive(&mut self, node: &str) -> Result<()> {
        self.check_killable(node)?;
        ensure!(!self.is_running(node)?, "{node} is already running");
        self.killed.remove(node);
        if self.is_beside_the_network(node) {
            return match node {
                CONTROLLER | SECOND_CONTROLLER => self.start_controller(node),
                member => self.spawn_member(member),
            };
        }
        if let Some(docker) = self.docker.clone() {
            docker.start(node)?;
            return self.follow(&docker.name(node));
        }
        let switch = node.parse()?;
        self.spawn_switch(&switch)?;
        self.await_switch(&switch)
    }

    /// A container that starts again has a new namespace. Its cables are still in the old one.
    pub(super) fn follow(&mut self, container: &str) -> Result<()> {
        let Some(docker) = &self.docker else { return Ok(()) };
        let node = container.strip_prefix(&docker.name("")).context("not our container")?;
        let namespace = container_namespace(docker, node)?;
        if namespace.identity()? == self.wiring.namespace(node)?.identity()? {
            return Ok(());
        }
        self.killed.remove(node);
        self.wiring.house(node, namespace)?;
        match self.plan.topology.host(node) {
            Ok(_) => Ok(()),
            Err(_) => self.await_switch(&node.parse()?),
        }
    }

    /// Fails, with its last words, if a switch or the controller has ended.
    pub(super) fn check_alive(&mut self, node: &str) -> Result<()> {
        match (self.children.get_mut(node), &self.docker) {
            (Some(child), _) => match child.try_wait()? {
                Some(status) => bail!("{node} has ended ({status}){}", self.files.tail(node)),
                None => Ok(()),
            },
            (None, Some(docker)) => container_namespace(docker, node).map(drop),
            (None, None) => bail!("{node} is not running"),
        }
    }

    fn is_running(&mut self, node: &str) -> Result<bool> {
        let may_be_container = !self.is_beside_the_network(node);
        match (self.children.get_mut(node), &self.docker) {
            (Some(child), _) => Ok(child.try_wait()?.is_none()),
            (None, Some(docker)) if may_be_container => Ok(docker.pid(node)?.is_some()),
            (None, _) => Ok(false),
        }
    }

    /// Whether it is a controller or a member of etcd, which are never containers.
    pub(super) fn is_beside_the_network(&self, node: &str) -> bool {
        node == CONTROLLER || self.etcd_nodes().any(|other| other == node)
    }

    fn check_killable(&self, node: &str) -> Result<()> {
        let switches = || self.plan.topology.switches();
        ensure!(
            self.is_beside_the_network(node) || switches().any(|switch| switch.as_str() == node),
            "{node:?} is neither `controller` nor a switch; the switches are {}",
            some_of(switches())
        );
        Ok(())
    }

    pub(super) fn start_controller(&mut self, node: &str) -> Result<()> {
        let dir = if node == CONTROLLER { self.files.dir().into() } else { self.node_dir(node) };
        let mut command = Command::new(&self.plan.secap);
        command.arg("--dir").arg(&dir).args(["run", "-c"]).arg(self.files.config());
        match node {
            CONTROLLER => command.arg("--http-stdin").stdin(OwnedFd::from(self.page.try_clone()?)),
            _ => command.stdin(Stdio::null()),
        };
        priority::prefer_for(CONTROLLER_NICE, || self.spawn(node, command))?;
        self.await_node(node, || Client::connect(&dir).is_ok())
    }

    fn spawn_switch(&mut self, switch: &SwitchName) -> Result<()> {
        let line = self.plan.switch_command(switch, &self.switch_dir(switch)?)?;
        let mut command = Command::new(&line[0]);
        command.args(&line[1..]).stdin(Stdio::null());
        // BMv2 reads the state of its ports from /sys.
        self.wiring.namespace(CONTROLLER)?.clone().host(&mut command, None);
        self.spawn(switch.as_str(), command)
    }

    pub(super) fn spawn(&mut self, node: &str, mut command: Command) -> Result<()> {
        tie_to_parent(command.stdout(self.files.append(node)?).stderr(self.files.append(node)?));
        let child =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        self.children.insert(node.into(), child);
        Ok(())
    }

    fn switch_dir(&self, switch: &SwitchName) -> Result<std::path::PathBuf> {
        let dir = self.node_dir(switch.as_str());
        fs::create_dir_all(&dir)?;
        if self.plan.target == Target::Stratum {
            stratum::write_files(&self.plan, switch, &dir)?;
        }
        Ok(dir)
    }

    fn run_containers(&self, docker: &Docker, nodes: &[&str]) -> Result<Vec<Namespace>> {
        let images = self.plan.docker.as_ref().context("the plan names no images")?;
        let run = |node: &str| {
            if self.plan.topology.host(node).is_ok() {
                docker.run_host(node, &images.host, &self.files.hosts())?;
            } else {
                let switch = node.parse()?;
                let line = self.plan.switch_command(&switch, Path::new(SWITCH_DIR))?;
                docker.run_switch(node, &images.switch, &self.switch_dir(&switch)?, &line)?;
            }
            container_namespace(docker, node)
        };
        thread::scope(|scope| {
            let threads: Vec<_> = nodes.iter().map(|node| scope.spawn(|| run(node))).collect();
            let panicked = |_| anyhow!("cannot start a container");
            threads.into_iter().map(|thread| thread.join().map_err(panicked)?).collect()
        })
    }

    fn await_switch(&mut self, switch: &SwitchName) -> Result<()> {
        let address = self.plan.grpc_address(switch)?.into();
        let listens = || TcpStream::connect_timeout(&address, Duration::from_millis(200)).is_ok();
        self.await_node(switch.as_str(), listens)
    }

    pub(super) fn await_node(&mut self, node: &str, answers: impl Fn() -> bool) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        while !answers() {
            self.check_alive(node)?;
            ensure!(
                Instant::now() < deadline,
                "{node} takes no connections{}",
                self.files.tail(node)
            );
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    /// The other processes on the testbed's networks: what `exec` started, and their offspring.
    fn guests(&self) -> Vec<Pid> {
        let ours: BTreeSet<_> = self.wiring.namespaces().flat_map(Namespace::identity).collect();
        let guest = |entry: fs::DirEntry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?);
            let network = Namespace::identity_at(&entry.path().join("ns/net")).ok()?;
            (ours.contains(&network) && pid != Pid::this()).then_some(pid)
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(guest).collect()
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.children.values_mut().for_each(|child| drop(child.kill()));
        self.children.values_mut().for_each(|child| drop(child.wait()));
        // A guest may start another while the list is read.
        for _ in 0..1000 {
            let guests = self.guests();
            if guests.iter().filter(|&&pid| kill(pid, Signal::SIGKILL).is_ok()).count() == 0 {
                break;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }
}

fn container_namespace(docker: &Docker, node: &str) -> Result<Namespace> {
    let namespace = docker.pid(node)?.and_then(|pid| Namespace::of_process(pid).ok());
    namespace.with_context(|| format!("the container of {node} has ended{}", docker.tail(node)))
}
