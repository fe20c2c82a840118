//! The process that holds a testbed's namespaces, runs its programs and clears them away.

mod etcd;
mod kernel;
mod nodes;
mod wiring;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpListener,
    os::{
        fd::{AsFd, OwnedFd},
        unix::net::UnixStream,
    },
    path::Path,
    process::Child,
    sync::mpsc::{self, Sender},
    thread,
};

use anyhow::{Context, Result};
use nix::sys::{
    resource::{Resource, getrlimit, setrlimit},
    signal::{SigSet, Signal},
};

use self::wiring::{HOST_INTERFACE, Wiring};
use super::{
    Forbidden, Plan,
    docker::Docker,
    files::Files,
    namespace::Namespace,
    orders::{self, Answer, Charge, Entrance, Expected, Order, Report},
};
use crate::{
    config::{PortId, Settings},
    daemon,
};

enum Call {
    Order(UnixStream),
    /// The container with this name has started.
    Started(String),
    End,
}

/// The body of `secap testbed supervise`, which [`Testbed`](super::Testbed) starts.
///
/// Standard input brings the [`Charge`] on one line. Its end ends the testbed, unless a second line
/// came first.
pub fn supervise(dir: &Path) -> Result<()> {
    let signals: SigSet = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP].into_iter().collect();
    signals.thread_block()?;
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    let charge: Charge = serde_json::from_str(&line).context("standard input holds no plan")?;
    let is_temporary = charge.temporary;
    let outcome = serve(Files::new(dir)?, charge, signals);
    if is_temporary {
        fs::remove_dir_all(dir)?;
    }
    outcome
}

fn serve(files: Files, charge: Charge, signals: SigSet) -> Result<()> {
    let (caller, calls) = mpsc::channel();
    let started = Supervisor::start(files, charge, &caller);
    let report = match &started {
        Ok(_) => Report::Started,
        Err(error) => match error.downcast_ref() {
            Some(Forbidden(cause)) => Report::Forbidden(cause.clone()),
            None => Report::Failed(format!("{error:#}")),
        },
    };
    writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    let Ok(mut supervisor) = started else { return Ok(()) };

    forward(&caller, std::iter::once_with(move || signals.wait()).map(|_| Call::End));
    let owner = std::iter::once_with(|| io::stdin().read_exact(&mut [0]));
    forward(&caller, owner.filter(Result::is_err).map(|_| Call::End));
    for call in calls {
        let outcome = match call {
            Call::Order(mut stream) => match orders::take(&mut stream) {
                Ok(Order::Down) => break,
                order => orders::answer(stream, order.and_then(|order| supervisor.obey(order))),
            },
            Call::Started(container) => supervisor.follow(&container),
            Call::End => break,
        };
        if let Err(error) = outcome {
            eprintln!("{error:#}");
        }
    }
    Ok(())
}

/// Passes on calls that block, from a thread of their own.
fn forward(caller: &Sender<Call>, mut calls: impl Iterator<Item = Call> + Send + 'static) {
    let caller = caller.clone();
    thread::spawn(move || calls.try_for_each(|call| caller.send(call)));
}

struct Supervisor {
    files: Files,
    plan: Plan,
    wiring: Wiring,
    /// The user namespace, if the testbed needed one.
    user: Option<OwnedFd>,
    /// Where the controller serves its page, on the network that the testbed was started from.
    page: TcpListener,
    /// The controller, and the switches that are not in containers.
    children: BTreeMap<String, Child>,
    killed: BTreeSet<String>,
    docker: Option<Docker>,
    has_etcd: bool,
    _claim: Claim,
}

/// The state directory, cleared when this is dropped.
struct Claim(Files, #[expect(dead_code, reason = "held for its lock")] File);

impl Drop for Claim {
    fn drop(&mut self) {
        if let Err(error) = self.0.clear() {
            eprintln!("{error:#}");
        }
    }
}

impl Supervisor {
    fn start(files: Files, charge: Charge, caller: &Sender<Call>) -> Result<Self> {
        let Charge { plan, edge, etcd: has_etcd, .. } = charge;
        let mut settings = Settings::new(plan.topology.config.clone(), edge);
        if has_etcd {
            settings.store = etcd::store_config();
        }
        let claim = Claim(files.clone(), files.claim(&plan, &settings)?);
        let listener = files.listen().context("cannot make the testbed's socket")?;
        let page = daemon::listen(&plan.topology.config.http)?;
        // Each host's namespace takes a descriptor.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most.min(1 << 16), most)?;

        let forbidden = |error: anyhow::Error| Forbidden(format!("{error:#}"));
        let (home, user) = Namespace::isolate().map_err(forbidden)?;
        let mut supervisor = Self {
            wiring: Wiring::new(&plan, home).map_err(forbidden)?,
            docker: plan.docker.as_ref().map(|_| Docker::new(files.dir())),
            children: BTreeMap::new(),
            killed: BTreeSet::new(),
            files,
            plan,
            user,
            page,
            has_etcd,
            _claim: claim,
        };
        if let Some(docker) = &supervisor.docker {
            let mut watcher = docker.watch()?;
            let lines =
                BufReader::new(watcher.stdout.take().context("docker has no pipe")?).lines();
            forward(caller, lines.map_while(Result::ok).map(Call::Started));
            supervisor.children.insert("docker events".into(), watcher);
        }
        supervisor.start_all()?;
        let accepted = std::iter::repeat_with(move || listener.accept());
        forward(caller, accepted.flatten().map(|(stream, _)| Call::Order(stream)));
        Ok(supervisor)
    }

    fn obey(&mut self, order: Order) -> Result<Answer> {
        let wiring = &mut self.wiring;
        match order {
            Order::Describe => return Answer::new(&self.plan, Vec::new()),
            Order::Expect => return Answer::new(self.expected()?, Vec::new()),
            Order::Enter(node) => return self.entrance(&node),
            Order::Open(host, kind) => {
                let socket = wiring.at_host(&host, || kernel::open(HOST_INTERFACE, kind))?;
                return Answer::new((), vec![socket]);
            }
            Order::Neighbour(host, address) => {
                return Answer::new(
                    wiring.at_host(&host, || kernel::neighbour(address))?,
                    Vec::new(),
                );
            }
            Order::FlushNeighbours(host) => wiring.at_host(&host, kernel::flush_neighbours)?,
            Order::AddressHosts => wiring.address_hosts()?,
            Order::Readdress(host, mac, ips) => wiring.readdress(&host, mac, ips)?,
            Order::Link(port, up) => wiring.set_link(&port, up)?,
            Order::Kill(node) => self.kill(&node)?,
            Order::Start(node) => self.revive(&node)?,
            Order::Down => {}
        }
        Ok(Answer::default())
    }

    fn expected(&mut self) -> Result<Expected> {
        for node in self.children.keys().cloned().collect::<Vec<_>>() {
            self.check_alive(&node)?;
        }
        let alive = |cable: &&[PortId; 2]| {
            !cable.iter().any(|end| self.killed.contains(end.switch.as_str()))
        };
        let cables = self.wiring.plugged().filter(alive).cloned().collect();
        Ok(Expected { killed: self.killed.iter().cloned().collect(), cables })
    }

    fn entrance(&self, node: &str) -> Result<Answer> {
        let network = self.wiring.namespace(node)?.as_fd();
        if self.docker.is_some() && !self.is_beside_the_network(node) {
            return Answer::new(Entrance::Container, Vec::new());
        }
        let namespaces = self.user.iter().map(AsFd::as_fd).chain([network]);
        let namespaces: io::Result<_> = namespaces.map(|fd| fd.try_clone_to_owned()).collect();
        Answer::new(Entrance::Namespace, namespaces?)
    }
}
