//! A testbed of real processes, in network namespaces or in containers.
//!
//! A supervisor process holds the namespaces and runs the switches and the controller, so all of
//! it ends when the supervisor does. A [`Testbed`] asks the supervisor for whatever takes
//! privileges, and so works for any user and from any thread.

mod docker;
mod files;
mod image;
mod namespace;
mod network;
mod orders;
mod plan;
mod running;
mod stratum;
mod supervisor;
mod taps;

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    io::{BufRead, BufReader, Write},
    os::fd::OwnedFd,
    path::Path,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};

pub(crate) use self::running::Running;
use self::{
    docker::Docker,
    files::Files,
    namespace::Namespace,
    orders::{Charge, Entrance, Order, Report},
    taps::{Pump, Tap},
};
pub use self::{
    plan::{Images, Plan, Target},
    supervisor::supervise,
};
use super::{
    ready::{self, Outstanding},
    topology::CONTROLLER,
};
use crate::{config::EdgeConfig, daemon::Client};

/// How long a problem that the controller reports may last before the start counts as failed.
const PROBLEM_GRACE: Duration = Duration::from_secs(5);

/// This machine does not let us make network namespaces or wire them.
#[derive(Debug, thiserror::Error)]
#[error(
    "this machine does not allow a network of namespaces: {0}\n  \
     help: run as root, or allow unprivileged user namespaces"
)]
pub struct Forbidden(pub String);

/// A running testbed.
pub struct Testbed {
    files: Files,
    plan: Plan,
    /// The supervisor, if it is to end with this value. It watches its standard input for that.
    owned: Option<Child>,
    controller: Option<Client>,
    opened: Instant,
    taps: BTreeMap<String, Tap>,
    senders: BTreeMap<String, OwnedFd>,
    relays: Vec<Pump>,
}

impl Testbed {
    /// Starts a testbed in a state directory, and returns once every cable is verified. Unless it
    /// is [detached](Self::detach), it ends when the value is dropped or this process dies.
    ///
    /// The error downcasts to [`Forbidden`] where namespaces cannot be had.
    pub fn start(dir: &Path, plan: Plan) -> Result<Self> {
        Self::start_with_edge(dir, plan, EdgeConfig::default())
    }

    /// As [`start`](Self::start), with the rest of the controller's configuration.
    pub fn start_with_edge(dir: &Path, plan: Plan, edge: EdgeConfig) -> Result<Self> {
        Self::launch(Files::new(dir)?, Charge { plan, edge, etcd: false, temporary: false })
    }

    /// As [`start_with_edge`](Self::start_with_edge), with the store in three members of etcd,
    /// `etcd1` to `etcd3`, and a standby named `controller2`.
    pub fn start_with_etcd(dir: &Path, plan: Plan, edge: EdgeConfig) -> Result<Self> {
        Self::launch(Files::new(dir)?, Charge { plan, edge, etcd: true, temporary: false })
    }

    /// As [`start`](Self::start), in a new directory that is removed at the end.
    pub fn temporary(plan: Plan) -> Result<Self> {
        let dir = tempfile::Builder::new().prefix("secap-").tempdir()?;
        let charge = Charge { plan, edge: EdgeConfig::default(), etcd: false, temporary: true };
        let testbed = Self::launch(Files::new(dir.path())?, charge)?;
        let _ = dir.keep();
        Ok(testbed)
    }

    /// The testbed that runs in a state directory.
    pub fn open(dir: &Path) -> Result<Self> {
        let files = Files::new(dir)?;
        let plan = orders::give(&files, &Order::Describe)?.0;
        Ok(Self::new(files, plan, None))
    }

    /// Ends the testbed in a state directory, or clears away the remains of one. Says whether
    /// there was either.
    pub fn down(dir: &Path) -> Result<bool> {
        let files = Files::new(dir)?;
        if !files.record().exists() {
            return Ok(false);
        }
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            if let Some(_lock) = files.lock()? {
                files.clear()?;
                return Ok(true);
            }
            // This fails while the supervisor starts or ends, so only its lock can tell.
            let outcome = orders::give::<()>(&files, &Order::Down);
            if Instant::now() > deadline {
                return outcome.and(Err(anyhow!("the testbed's supervisor does not end")));
            }
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Leaves the testbed running after this process has ended.
    pub fn detach(&mut self) -> Result<()> {
        if let Some(mut input) = self.owned.take().and_then(|supervisor| supervisor.stdin) {
            input.write_all(b"\n").context("the testbed's supervisor has ended")?;
        }
        Ok(())
    }

    pub fn dir(&self) -> &Path {
        self.files.dir()
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The container of a host or switch, in a Docker testbed.
    pub fn container(&self, node: &str) -> Option<String> {
        self.plan.docker.as_ref().map(|_| Docker::new(self.dir()).name(node))
    }

    /// A command that runs on the network of a host, a switch or the `controller`. In a container
    /// it gets a terminal if `terminal` is set.
    pub fn command(
        &self,
        node: &str,
        program: impl AsRef<OsStr>,
        terminal: bool,
    ) -> Result<Command> {
        let (entrance, mut namespaces) = orders::give(&self.files, &Order::Enter(node.into()))?;
        match entrance {
            Entrance::Container => {
                let mut command = Docker::new(self.dir()).exec(node, terminal);
                command.arg(program);
                Ok(command)
            }
            Entrance::Namespace => {
                let network = namespaces.pop().context("the supervisor sent no namespace")?;
                let mut command = Command::new(program);
                let user = namespaces.pop();
                let is_rootless = user.is_some();
                Namespace::from(network).host(&mut command, user);
                namespace::use_hosts_file(&mut command, &self.files.hosts())?;
                if is_rootless {
                    namespace::ignore_setgroups(&mut command);
                }
                Ok(command)
            }
        }
    }

    /// Ends a switch or the `controller` with SIGKILL.
    pub fn kill(&self, node: &str) -> Result<()> {
        self.order(Order::Kill(node.into()))
    }

    /// The names that [`kill`](Self::kill) was given, and that have not been revived.
    pub(crate) fn killed(&self) -> Result<Vec<String>> {
        Ok(self.order::<orders::Expected>(Order::Expect)?.killed)
    }

    /// Starts a switch or the `controller` again, and returns once it takes connections.
    pub fn revive(&self, node: &str) -> Result<()> {
        self.order(Order::Start(node.into()))
    }

    /// Waits until the running switches are ready and the plugged cables between them verified.
    pub fn settle(&mut self) -> Result<()> {
        let switches = self.plan.topology.switches().len() as u64;
        let deadline = Instant::now() + Duration::from_secs(60 + switches);
        let mut sound_at = Instant::now();
        loop {
            let expected: orders::Expected = self.order(Order::Expect)?;
            let running = |name: &str| !expected.killed.iter().any(|killed| killed == name);
            match ready::outstanding(self, running, &expected.cables)? {
                None => return Ok(()),
                Some(Outstanding::Problem(problem)) if sound_at.elapsed() > PROBLEM_GRACE => {
                    return Err(problem.into());
                }
                Some(missing) if Instant::now() > deadline => {
                    bail!("the testbed did not come up: {missing}")
                }
                Some(Outstanding::Problem(_)) => {}
                Some(Outstanding::Progress(step)) => {
                    crate::progress::say(step);
                    sound_at = Instant::now();
                }
            }
            thread::sleep(Duration::from_millis(20 + switches));
        }
    }

    fn launch(files: Files, mut charge: Charge) -> Result<Self> {
        charge.plan = charge.plan.prepare()?;
        let plan = &charge.plan;
        files.create()?;
        let mut command = Command::new(&plan.secap);
        command.arg("--dir").arg(files.dir()).args(["testbed", "supervise"]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(files.append(files::OWN_LOG)?);
        namespace::own_session(&mut command);
        let mut supervisor =
            command.spawn().with_context(|| format!("cannot run {}", plan.secap.display()))?;
        let (input, output) = (supervisor.stdin.as_mut(), supervisor.stdout.take());
        let (input, output) = input.zip(output).context("the supervisor has no pipes")?;
        let sent = writeln!(input, "{}", serde_json::to_string(&charge)?);
        let mut testbed = Self::new(files, charge.plan, Some(supervisor));

        let mut line = String::new();
        sent.and_then(|()| BufReader::new(output).read_line(&mut line)).ok();
        match serde_json::from_str(&line) {
            Ok(Report::Started) => testbed.settle()?,
            Ok(Report::Forbidden(cause)) => bail!(Forbidden(cause)),
            Ok(Report::Failed(cause)) => bail!(cause),
            Err(_) => bail!("the testbed's supervisor ended{}", testbed.files.tail(files::OWN_LOG)),
        }
        // Hosts speak as soon as they have addresses, and switches that are not ready count drops.
        testbed.order::<()>(Order::AddressHosts)?;
        testbed.settle()?;
        Ok(testbed)
    }

    fn new(files: Files, plan: Plan, owned: Option<Child>) -> Self {
        Self {
            files,
            plan,
            owned,
            controller: None,
            opened: Instant::now(),
            taps: BTreeMap::new(),
            senders: BTreeMap::new(),
            relays: Vec::new(),
        }
    }

    fn order<T: serde::de::DeserializeOwned>(&self, order: Order) -> Result<T> {
        Ok(orders::give(&self.files, &order)?.0)
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if let Some(mut supervisor) = self.owned.take() {
            // Waiting closes its standard input first.
            let _ = supervisor.wait();
        }
    }
}
