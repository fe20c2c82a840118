//! One switch's task: connects, bids, loads the pipeline, and carries messages both ways.

use std::{
    collections::{BTreeSet, HashMap},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, TryStreamExt};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    time::{Instant, MissedTickBehavior, sleep},
};
use tokio_stream::wrappers::ReceiverStream;

use super::{
    Counters,
    bid::{Bidder, Ticket, other_client},
};
use crate::{
    config::{CPU_PORT, Config, PortNo, SwitchConfig, SwitchName, TlsConfig},
    control::{api::Refusal, io::Input},
    p4rt::{
        self, Client, ErrorKind, PortStatus, PortWatch, Standing, Target, Tls, Writer,
        v1::{Entity, PacketIn, PacketOut, Update},
    },
    pipeline,
};

const FIRST_RETRY: Duration = Duration::from_millis(20);
/// Short, because a restarted switch admits nothing until we are back.
const LONGEST_RETRY: Duration = Duration::from_millis(400);
/// For a switch that answered and said no, which it will not soon take back.
const LONGEST_RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(2);
/// How soon a switch is told that its last few reports have been read.
const CREDIT_INTERVAL: Duration = Duration::from_millis(500);
/// Packet-ins of one port that may wait for the controller; more are dropped.
const PORT_QUOTA: usize = 64;
const REGISTER_REPLY_QUOTA: usize = 4096;
pub const REPORT_QUEUE: usize = 8192;
const READ_QUEUE: usize = 256;
const READS_AT_ONCE: usize = 4;
/// The pipelines that may be loading at once. Software switches that share a machine would
/// otherwise all take until the last is done, and so all miss the deadline.
pub const PUSHES_AT_ONCE: usize = 24;

/// What a session tells the driver, in the order that it happened.
pub enum Report {
    /// `None` when the connection has ended.
    Standing(Option<(Ticket, Standing)>),
    /// Another SECAP controller is the switch's primary.
    Rival,
    Connected(Outbox),
    Disconnected(Refusal),
    /// Holds a place in its port's quota.
    Packet(PacketIn, OwnedSemaphorePermit),
    Input(Input),
    /// The ports that gNMI lists, or `None` for a switch that does not tell.
    Ports(Option<BTreeSet<PortNo>>),
    Warning(String),
}

/// The way to a switch for one connection, so that nothing meant for it reaches the next.
pub struct Outbox {
    pub packets: Writer,
    pub writes: mpsc::Sender<Vec<Update>>,
    pub reads: mpsc::Sender<(u64, Vec<Entity>)>,
}

pub fn target(config: &Config, switch: &SwitchConfig) -> Target {
    let tls = config.tls_for(switch).map(tls_files);
    Target { address: switch.address.clone(), device_id: switch.device_id, tls }
}

pub fn tls_files(tls: &TlsConfig) -> Tls {
    let TlsConfig { ca, cert, key, server_name } = tls.clone();
    Tls { ca, certificate: cert, key, server_name }
}

fn fault(kind: ErrorKind, message: &str) -> p4rt::Error {
    p4rt::Error { kind, message: message.into(), help: None }
}

pub struct Session {
    pub name: SwitchName,
    pub target: Target,
    pub reports: mpsc::Sender<Report>,
    pub counters: Arc<Counters>,
    /// Turns to load the pipeline, shared with the other sessions.
    pub pushes: Arc<Semaphore>,
}

/// Why a connection ended.
type Ended = Result<Infallible, p4rt::Error>;

impl Session {
    pub async fn run(self, mut tickets: watch::Receiver<Ticket>) {
        let mut pause = FIRST_RETRY;
        loop {
            let ticket = *tickets.borrow_and_update();
            let began = Instant::now();
            // Dropping the connection is what stops a demoted controller's writes.
            let (error, rebid) = tokio::select! {
                biased;
                Ok(()) = tickets.changed() => (unseated(*tickets.borrow()), true),
                Err(error) = self.connect(ticket) => (error, false),
            };
            let longest = match error.kind {
                ErrorKind::Unreachable | ErrorKind::Timeout => LONGEST_RETRY,
                _ => LONGEST_RETRY_AFTER_REFUSAL,
            };
            self.report(Report::Standing(None)).await;
            self.disconnected(error).await;
            if rebid || began.elapsed() > HEARTBEAT {
                pause = FIRST_RETRY;
                continue;
            }
            let _ = tokio::time::timeout(pause.min(longest), tickets.changed()).await;
            pause = (2 * pause).min(longest);
        }
    }

    async fn report(&self, report: Report) {
        // The driver ends this task before it stops listening.
        let _ = self.reports.send(report).await;
    }

    async fn disconnected(&self, error: p4rt::Error) {
        let message = format!("{} ({}) {}", self.name, self.target.address, error.message);
        self.report(Report::Disconnected(Refusal { message, help: error.help })).await;
    }

    async fn standing(&self, ticket: Ticket, standing: Standing) {
        if let Standing::Backup { primary } = standing {
            self.primary_seen(ticket, primary).await;
        }
        self.report(Report::Standing(Some((ticket, standing)))).await;
    }

    async fn primary_seen(&self, ticket: Ticket, election_id: u128) {
        if ticket.is_rival(election_id) {
            self.report(Report::Rival).await;
        }
    }

    async fn connect(&self, ticket: Ticket) -> Ended {
        let client = Client::connect(&self.target).await?;
        // Our bid will displace a rival without a word about it, so ask first.
        if ticket.is_primary()
            && let Standing::Backup { primary } =
                bid(&client, ticket.standby_bid()).await?.standing()
        {
            self.primary_seen(ticket, primary).await;
        }
        let mut stream = bid(&client, ticket.bid()).await?;
        self.standing(ticket, stream.standing()).await;
        if !ticket.is_primary() {
            return tokio::select! {
                ended = self.stand_by(&mut stream, ticket) => ended,
                ended = heartbeat(&client, |_| true) => ended,
            };
        }
        if stream.standing() != Standing::Primary {
            return Err(outbid(stream.standing()));
        }
        let writer = stream.writer();
        if client.cookie().await? != Some(pipeline::COOKIE) {
            let _turn = self.pushes.acquire().await;
            writer.push_pipeline(pipeline::forwarding_config()).await?;
            self.counters.pipeline_pushes.inc();
        }
        // The ports come first, or the controller would remove the entries of discovered ones.
        let ports = self.find_ports(&client).await?;

        let (writes, write_queue) = mpsc::channel(1);
        let (reads, read_queue) = mpsc::channel(READ_QUEUE);
        self.report(Report::Connected(Outbox { packets: writer.clone(), writes, reads })).await;
        tokio::select! {
            ended = self.receive(&mut stream, ticket) => ended,
            ended = self.write(&writer, write_queue) => ended,
            ended = self.read(&client, read_queue) => ended,
            ended = self.follow_ports(&client, ports) => ended,
            ended = heartbeat(&client, |cookie| cookie == Some(pipeline::COOKIE)) => ended,
        }
    }

    async fn stand_by(&self, stream: &mut p4rt::Session, ticket: Ticket) -> Ended {
        loop {
            self.disconnected(held_by_other(stream.standing()).unwrap_or_else(|| unseated(ticket)))
                .await;
            if let p4rt::Event::Standing(standing) = stream.next().await? {
                self.standing(ticket, standing).await;
            }
        }
    }

    async fn receive(&self, stream: &mut p4rt::Session, ticket: Ticket) -> Ended {
        let mut quotas = Quotas::default();
        let (mut window, writer) = (pipeline::Window::default(), stream.writer());
        let mut ticks = tokio::time::interval(CREDIT_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            // A credit that cannot be queued is made up for at the next tick.
            let give = |credit: Option<PacketOut>| credit.map(|credit| writer.send(credit));
            give(window.take_full_credit());
            let event = tokio::select! {
                event = stream.next() => event?,
                _ = ticks.tick() => {
                    give(window.take_any_credit());
                    continue;
                }
            };
            match event {
                p4rt::Event::Packet(packet) if !window.count(&packet) => {}
                p4rt::Event::Packet(packet) => {
                    self.counters.packet_ins.inc();
                    match quotas.admit(pipeline::ingress_port(&packet)) {
                        Some(place) => self.report(Report::Packet(packet, place)).await,
                        None => drop(self.counters.packet_ins_dropped.inc()),
                    }
                }
                p4rt::Event::Standing(Standing::Primary) => {}
                p4rt::Event::Standing(standing) => {
                    self.standing(ticket, standing).await;
                    return Err(outbid(standing));
                }
            }
        }
    }

    /// A write with no answer may have been applied in part, so it ends the connection.
    async fn write(&self, writer: &Writer, mut queue: mpsc::Receiver<Vec<Update>>) -> Ended {
        while let Some(updates) = queue.recv().await {
            self.counters.updates.inc_by(updates.len() as u64);
            writer.clear_leftovers(&updates).await?;
            let failed = writer.write(updates).await?;
            self.counters.updates_failed.inc_by(failed.len() as u64);
            self.report(Report::Input(Input::Written { switch: self.name.clone(), failed })).await;
        }
        Err(abandoned())
    }

    async fn read(&self, client: &Client, queue: mpsc::Receiver<(u64, Vec<Entity>)>) -> Ended {
        let read = |(id, entities)| async move {
            let result = match client.read(entities).await {
                Err(error) if error.kind != ErrorKind::Refused => return Err(error),
                result => result.map_err(|error| error.message),
            };
            let switch = self.name.clone();
            self.report(Report::Input(Input::ReadDone { switch, id, result })).await;
            Ok(())
        };
        ReceiverStream::new(queue).map(Ok).try_for_each_concurrent(READS_AT_ONCE, read).await?;
        Err(abandoned())
    }

    /// Reports every port's state, where the switch serves gNMI.
    async fn find_ports(&self, client: &Client) -> Result<Option<PortWatch>, p4rt::Error> {
        let watch = match client.ports().await {
            Err(error) if error.kind == ErrorKind::Refused => {
                let warning = format!("{} {error}; its port status is unknown", self.name);
                self.report(Report::Warning(warning)).await;
                None
            }
            watch => watch?,
        };
        let listed =
            watch.as_ref().map(|watch| watch.current().iter().filter_map(number).collect());
        self.report(Report::Ports(listed)).await;
        for status in watch.iter().flat_map(PortWatch::current) {
            if !self.port_status(&status).await {
                let PortStatus { name, port, .. } = status;
                let warning = format!(
                    "{} has {name} as port {port}, which is left out: ports are below {CPU_PORT}",
                    self.name
                );
                self.report(Report::Warning(warning)).await;
            }
        }
        Ok(watch)
    }

    async fn follow_ports(&self, client: &Client, mut ports: Option<PortWatch>) -> Ended {
        while let Some(mut watch) = ports {
            while let Ok(status) = watch.next().await {
                self.port_status(&status).await;
            }
            sleep(LONGEST_RETRY).await;
            ports = self.find_ports(client).await?;
        }
        std::future::pending().await
    }

    /// False for a port that the pipeline has no place for.
    async fn port_status(&self, status: &PortStatus) -> bool {
        let Some(number) = number(status) else { return false };
        let input = Input::PortStatus { port: self.name.port(number), up: status.up };
        self.report(Report::Input(input)).await;
        true
    }
}

/// `None` for a port that the pipeline has no place for.
fn number(status: &PortStatus) -> Option<PortNo> {
    PortNo::try_from(status.port).ok().filter(|&number| number < CPU_PORT)
}

/// Notices a switch that hangs with its connection open, or that was given another pipeline.
async fn heartbeat(client: &Client, acceptable: fn(Option<u64>) -> bool) -> Ended {
    loop {
        sleep(HEARTBEAT).await;
        if !acceptable(client.cookie().await?) {
            return Err(fault(ErrorKind::Refused, "no longer runs our pipeline"));
        }
    }
}

fn unseated(ticket: Ticket) -> p4rt::Error {
    let message = match ticket.is_primary() {
        true => "is being taken over",
        false => "is left alone while this controller is the standby",
    };
    fault(ErrorKind::NotPrimary, message)
}

async fn bid(client: &Client, election_id: u128) -> Result<p4rt::Session, p4rt::Error> {
    let session = client.arbitrate_in_turn(election_id).await?;
    session.ok_or_else(|| fault(ErrorKind::Refused, "has another client with our election ID"))
}

fn outbid(standing: Standing) -> p4rt::Error {
    match standing {
        Standing::Vacant { highest } if Ticket::of(highest).term == u64::MAX => p4rt::Error {
            help: Some("restart the switch, which makes it forget that ID".into()),
            ..fault(ErrorKind::NotPrimary, "has seen an election ID too high to outbid")
        },
        _ => held_by_other(standing).unwrap_or_else(|| {
            fault(ErrorKind::NotPrimary, "has a higher bid from another controller")
        }),
    }
}

fn held_by_other(standing: Standing) -> Option<p4rt::Error> {
    let Standing::Backup { primary } = standing else { return None };
    (Bidder::of(primary) == Bidder::Other).then(|| p4rt::Error {
        help: Some("close that client, or give it a lower election ID".into()),
        ..fault(ErrorKind::NotPrimary, &format!("is held by {}", other_client(primary)))
    })
}

fn abandoned() -> p4rt::Error {
    fault(ErrorKind::Timeout, "fell too far behind")
}

/// Shares a switch's queue between its ports, so that a flood displaces only its own packets.
#[derive(Default)]
struct Quotas(HashMap<Option<PortNo>, Arc<Semaphore>>);

impl Quotas {
    /// `port` is `None` for a register reply.
    fn admit(&mut self, port: Option<PortNo>) -> Option<OwnedSemaphorePermit> {
        let size = if port.is_some() { PORT_QUOTA } else { REGISTER_REPLY_QUOTA };
        let quota = self.0.entry(port).or_insert_with(|| Arc::new(Semaphore::new(size)));
        quota.clone().try_acquire_owned().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_displaces_only_packets_of_its_own_port() {
        let mut quotas = Quotas::default();
        let mut waiting: Vec<_> = (0..10_000).filter_map(|_| quotas.admit(Some(1))).collect();
        assert_eq!(waiting.len(), PORT_QUOTA);
        assert!(quotas.admit(Some(2)).is_some() && quotas.admit(None).is_some());
        waiting.pop();
        assert!(quotas.admit(Some(1)).is_some());
    }
}
