//! The switch as a process: Linux interfaces on one side, P4Runtime and gNMI on the other.

mod arbitration;
mod forward;
mod gnmi;
mod heap;
mod layers;
mod links;
mod offload;
mod outbox;
mod p4runtime;
mod rush;
mod seat;
mod socket;
mod train;

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    num::NonZero,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use arc_swap::ArcSwapOption;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::sync::{broadcast, oneshot};
use tonic::transport::{self, Certificate, Identity, ServerTlsConfig, server::TcpIncoming};

use self::{
    arbitration::Controllers,
    forward::Worker,
    links::Links,
    rush::Rush,
    socket::{Ring, Socket},
};
use super::{
    pipeline::Pipeline,
    program::DROP_PORT,
    served::{g_n_m_i_server::gNMIServer as GnmiServer, p4_runtime_server::P4RuntimeServer},
};
use crate::p4rt::{MAX_MESSAGE, read_pem};

/// The ports' receive rings share this much memory, within these bounds for each.
const RING_BYTES: usize = 4 << 20;
const RING_BOUNDS: (usize, usize) = (128 << 10, 1280 << 10);
/// A controller that has frozen, or whose machine is gone, must not stay primary.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub struct Options {
    /// Port numbers and interface names.
    pub ports: Vec<(u16, String)>,
    pub address: SocketAddr,
    pub device_id: u64,
    pub cpu_port: u16,
    pub tls: Option<ServerTls>,
    pub threads: NonZero<usize>,
    /// How long a thread goes on looking for frames after its last, before it sleeps.
    pub busy_poll: Duration,
    /// Whether an interface may be missing at the start.
    pub wait_for_interfaces: bool,
}

/// PEM files.
#[derive(Debug, Clone)]
pub struct ServerTls {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// With one, a client must show a certificate that it signed.
    pub client_ca: Option<PathBuf>,
}

/// A switch that has its ports and its address, and does not run yet.
pub struct Server {
    switch: Arc<Switch>,
    threads: NonZero<usize>,
    links: Links,
    incoming: TcpIncoming,
    transport: transport::Server,
}

/// What the forwarding threads and the services share.
struct Switch {
    device_id: u64,
    cpu_port: u16,
    started: Instant,
    busy_poll: Duration,
    rush: Rush,
    /// Held by the thread that is forwarding, when there is no rush.
    all_ports: Mutex<()>,
    pipeline: ArcSwapOption<Pipeline>,
    /// In order of their numbers.
    ports: Vec<Port>,
    /// A port's index, and whether it is now up.
    link_changes: broadcast::Sender<(usize, bool)>,
    controllers: Mutex<Controllers>,
}

struct Port {
    number: u16,
    interface: String,
    socket: Arc<Socket>,
    ring: Mutex<Ring>,
    up: AtomicBool,
}

impl Switch {
    fn port(&self, number: u16) -> Option<&Port> {
        Some(&self.ports[self.ports.binary_search_by_key(&number, |port| port.number).ok()?])
    }
}

impl Server {
    pub async fn bind(options: Options) -> Result<Self> {
        let interfaces = checked_ports(&options)?;
        let mut transport = transport::Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
            .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT));
        if let Some(tls) = &options.tls {
            transport = transport.tls_config(tls.load()?).context("cannot use the TLS files")?;
        }
        let incoming = TcpIncoming::bind(options.address)
            .with_context(|| format!("cannot listen on {}", options.address))?
            .with_nodelay(Some(true));

        let sockets = open_sockets(interfaces.len())?;
        let ports =
            interfaces.into_iter().zip(sockets).map(|((number, interface), (socket, ring))| Port {
                number,
                interface,
                socket,
                ring: ring.into(),
                up: false.into(),
            });
        let switch = Arc::new(Switch {
            device_id: options.device_id,
            cpu_port: options.cpu_port,
            started: Instant::now(),
            busy_poll: options.busy_poll,
            rush: Rush::default(),
            all_ports: Mutex::default(),
            pipeline: ArcSwapOption::empty(),
            ports: ports.collect(),
            link_changes: broadcast::Sender::new(256),
            controllers: Controllers::new(options.device_id).into(),
        });
        let links = Links::new(switch.clone()).await.context("cannot follow the interfaces")?;
        Ok(Self { switch, threads: options.threads, links, incoming, transport })
    }

    /// Where it listens, which tells the port if the system chose it.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.incoming.local_addr()
    }

    /// Runs until something fails. The forwarding threads last as long as the process.
    pub async fn run(mut self) -> Result<()> {
        let threads = self.threads.get().min(self.switch.ports.len());
        let mut endings = FuturesUnordered::new();
        for number in 0..threads {
            let (switch, (ended, ending)) = (self.switch.clone(), oneshot::channel());
            let thread = thread::Builder::new().name(format!("forward-{number}"));
            thread.spawn(move || ended.send(Worker::run(&switch, number, threads)))?;
            endings.push(ending);
        }

        let p4runtime = P4RuntimeServer::new(p4runtime::Service(self.switch.clone()));
        let services = (self.transport)
            .add_service(p4runtime.max_decoding_message_size(MAX_MESSAGE))
            .add_service(GnmiServer::new(gnmi::Service(self.switch)));
        tokio::select! {
            result = services.serve_with_incoming(self.incoming) => Ok(result?),
            result = self.links.follow() => result,
            Some(ending) = endings.next() => match ending {
                Ok(error) => bail!("cannot wait for frames: {error}"),
                Err(_) => bail!("a forwarding thread panicked"),
            },
        }
    }
}

impl ServerTls {
    fn load(&self) -> Result<ServerTlsConfig> {
        let pem = |path, label| read_pem(path, label).map_err(|cause| anyhow!(cause));
        let (certificate, key) =
            (pem(&self.certificate, "CERTIFICATE")?, pem(&self.key, "PRIVATE KEY")?);
        let mut config = ServerTlsConfig::new().identity(Identity::from_pem(certificate, key));
        if let Some(ca) = &self.client_ca {
            config = config.client_ca_root(Certificate::from_pem(pem(ca, "CERTIFICATE")?));
        }
        Ok(config.timeout(KEEPALIVE_TIMEOUT))
    }
}

fn checked_ports(options: &Options) -> Result<BTreeMap<u16, String>> {
    ensure!(options.cpu_port < DROP_PORT, "the CPU port must be below {DROP_PORT}");
    let mut ports = BTreeMap::new();
    for (number, name) in &options.ports {
        ensure!(*number < DROP_PORT, "port {number} ({name}) must be below {DROP_PORT}");
        // Whatever is plugged in there would speak with the controller's authority.
        ensure!(*number != options.cpu_port, "port {number} ({name}) is the CPU port");
        ensure!(ports.values().all(|other| other != name), "{name} is given twice");
        ensure!(ports.insert(*number, name.clone()).is_none(), "port {number} is given twice");
    }
    for name in ports.values().filter(|_| !options.wait_for_interfaces) {
        ensure!(
            nix::net::if_::if_nametoindex(name.as_str()).is_ok(),
            "there is no interface {name}\n  help: to start without it, add `--wait-for-interfaces`"
        );
    }
    Ok(ports)
}

/// Each ring makes the kernel wait some milliseconds, so they are all made at once.
fn open_sockets(count: usize) -> Result<Vec<(Arc<Socket>, Ring)>> {
    let ring_bytes = (RING_BYTES / count.max(1)).clamp(RING_BOUNDS.0, RING_BOUNDS.1);
    let opened: io::Result<_> = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..count).map(|_| scope.spawn(|| Socket::open(ring_bytes))).collect();
        threads.into_iter().map(|thread| thread.join().expect("opening does not panic")).collect()
    });
    opened.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!(
            "cannot open a packet socket: {error}\n  \
             help: run as root, with CAP_NET_RAW, or in a user namespace that owns the interfaces"
        ),
        _ => anyhow!("cannot open a packet socket: {error}"),
    })
}
