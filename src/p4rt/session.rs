//! The stream to a switch: arbitration, packet I/O, and the calls that only a primary may make.

use std::time::Duration;

use prost::Message;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use super::{
    Client, Error, ErrorKind,
    client::{CALL_DEADLINE, call},
    error::describe,
    rpc,
    v1::{
        self, ForwardingPipelineConfig, MasterArbitrationUpdate, PacketIn, PacketOut,
        SetForwardingPipelineConfigRequest, StreamMessageRequest, StreamMessageResponse, Update,
        WriteRequest, set_forwarding_pipeline_config_request::Action, stream_message_request,
        stream_message_response::Update as Incoming,
    },
};

const PUSH_DEADLINE: Duration = Duration::from_secs(30);
/// How long a bid waits for other clients to finish.
const TURN_PATIENCE: Duration = Duration::from_secs(8);
const LOWEST_BID: u128 = 1;
const PACKET_QUEUE: usize = 4096;
/// The outcome of every update in a batch comes back in one trailer, and gRPC allows it 8 KiB.
const BATCH: usize = 40;

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    Packet(PacketIn),
    Standing(Standing),
}

/// Where a controller stands with a switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Primary,
    /// The controller with this election ID is primary.
    Backup {
        primary: u128,
    },
    /// Nobody is. BMv2 would have promoted a backup; Stratum waits for a bid of at least this.
    Vacant {
        highest: u128,
    },
}

/// An open stream. Dropping it gives up our place in the arbitration.
#[derive(Debug)]
pub struct Session {
    incoming: Streaming<StreamMessageResponse>,
    /// The only strong sender, so that a [`Writer`] cannot keep the stream open.
    _outgoing: mpsc::Sender<StreamMessageRequest>,
    writer: Writer,
    standing: Standing,
}

/// Changes the switch in the name of a [`Session`].
#[derive(Debug, Clone)]
pub struct Writer {
    pub(super) client: Client,
    election_id: v1::Uint128,
    outgoing: mpsc::WeakSender<StreamMessageRequest>,
}

impl Client {
    /// Bids to be primary. The highest bid wins; no two controllers may make the same one.
    pub async fn arbitrate(&self, election_id: u128) -> Result<Session, Error> {
        let opened = self.arbitration(self.open_stream(Some(election_id))).await?;
        Ok(self.session(election_id, opened))
    }

    /// As [`arbitrate`](Self::arbitrate), but waits a while for a free place or for the same bid
    /// to be given up. `None` if another client still makes that bid.
    pub(crate) async fn arbitrate_in_turn(&self, id: u128) -> Result<Option<Session>, Error> {
        let opened = self.arbitration(in_turn(|| self.open_stream(Some(id)))).await?;
        Ok(opened.map(|opened| self.session(id, opened)))
    }

    /// The election ID of the switch's primary controller, found without unseating it.
    pub async fn primary_id(&self) -> Result<Option<u128>, Error> {
        Ok(match self.onlookers_standing().await? {
            Standing::Backup { primary } => Some(primary),
            _ => None,
        })
    }

    /// Where a client stands that does not want the switch. Never [`Standing::Primary`].
    pub(crate) async fn onlookers_standing(&self) -> Result<Standing, Error> {
        let look = || async {
            match self.open_stream(None).await {
                // Stratum insists on a bid. Ending our side at once frees the ID for the next.
                Err(status) if status.code() == Code::InvalidArgument => {
                    let only = tokio_stream::once(bid(self.device_id, Some(LOWEST_BID)));
                    first_verdict(&mut self.stub().stream_channel(only).await?.into_inner()).await
                }
                opened => opened.map(|(_, _, verdict)| verdict),
            }
        };
        Ok(match self.arbitration(in_turn(look)).await?.as_ref().map(standing) {
            Some(Standing::Primary) => Standing::Vacant { highest: LOWEST_BID },
            Some(standing) => standing,
            // A client keeps that ID. To look past it takes a higher bid, which could unseat it.
            None => Standing::Backup { primary: LOWEST_BID },
        })
    }

    fn session(&self, election_id: u128, (outgoing, incoming, verdict): Opened) -> Session {
        let writer = Writer {
            client: self.clone(),
            election_id: election_id.into(),
            outgoing: outgoing.downgrade(),
        };
        Session { incoming, _outgoing: outgoing, writer, standing: standing(&verdict) }
    }

    /// Puts an attempt under the deadline, and explains the refusals that have a remedy.
    async fn arbitration<T>(
        &self,
        attempt: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Error> {
        let explained = async {
            match attempt.await {
                Ok(outcome) => Ok(Ok(outcome)),
                Err(status) if status.code() == Code::ResourceExhausted => {
                    let message = format!("takes no more controllers: {}", status.message());
                    Ok(Err(Error::new(ErrorKind::Refused, message).help(NO_PLACE)))
                }
                Err(status) => self.wrong_device(&status).map(Err).ok_or(status),
            }
        };
        call("arbitration", CALL_DEADLINE, explained).await?
    }

    async fn open_stream(&self, election_id: Option<u128>) -> Result<Opened, Status> {
        let (outgoing, queue) = mpsc::channel(PACKET_QUEUE);
        // BMv2 sends its response headers only with its first message, so ours must be waiting.
        let _ = outgoing.try_send(bid(self.device_id, election_id));
        let mut incoming =
            self.stub().stream_channel(ReceiverStream::new(queue)).await?.into_inner();
        let verdict = first_verdict(&mut incoming).await?;
        Ok((outgoing, incoming, verdict))
    }
}

const NO_PLACE: &str =
    "close one of its other clients, or raise Stratum's `-max_num_controllers_per_node`";

type Opened =
    (mpsc::Sender<StreamMessageRequest>, Streaming<StreamMessageResponse>, MasterArbitrationUpdate);

async fn first_verdict(
    incoming: &mut Streaming<StreamMessageResponse>,
) -> Result<MasterArbitrationUpdate, Status> {
    while let Some(message) = incoming.message().await? {
        if let Some(Incoming::Arbitration(verdict)) = message.update {
            return Ok(verdict);
        }
    }
    Err(Status::unavailable("the stream closed"))
}

/// Repeats a bid while the switch is full or the election ID in use. `None` if the ID stays so.
async fn in_turn<T, F>(bid: impl Fn() -> F) -> Result<Option<T>, Status>
where
    F: Future<Output = Result<T, Status>>,
{
    let deadline = Instant::now() + TURN_PATIENCE;
    loop {
        let status = match bid().await {
            Ok(outcome) => return Ok(Some(outcome)),
            Err(status) => status,
        };
        let in_use = status.code() == Code::InvalidArgument && status.message().contains("already");
        let is_late = Instant::now() >= deadline;
        if in_use && is_late {
            return Ok(None);
        }
        if is_late || !(in_use || status.code() == Code::ResourceExhausted) {
            return Err(status);
        }
        // At random, so that those who collided do not collide again.
        sleep(Duration::from_millis(rand::random_range(5..100))).await;
    }
}

impl Session {
    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn writer(&self) -> Writer {
        self.writer.clone()
    }

    /// The next packet or change of standing. An error ends the session. Cancel-safe.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let message = self.incoming.message().await.map_err(|status| {
                let error = Error::status("our stream", &status);
                match error.kind {
                    ErrorKind::Unreachable => Error { message: LOST.to_owned(), ..error },
                    _ => error,
                }
            })?;
            match message.ok_or_else(|| Error::new(ErrorKind::Unreachable, LOST))?.update {
                Some(Incoming::Packet(packet)) => return Ok(Event::Packet(packet)),
                Some(Incoming::Arbitration(verdict)) if standing(&verdict) != self.standing => {
                    self.standing = standing(&verdict);
                    return Ok(Event::Standing(self.standing));
                }
                Some(Incoming::Error(error)) => {
                    let cause = describe(error.canonical_code.into(), &error.message);
                    tracing::debug!("the switch ignored a packet-out: {cause}");
                }
                _ => {}
            }
        }
    }
}

const LOST: &str = "closed the connection";

impl Writer {
    /// Replaces the pipeline, which clears every table, register, group and clone session.
    pub async fn push_pipeline(&self, config: ForwardingPipelineConfig) -> Result<(), Error> {
        self.delete_replication().await?;
        let request = SetForwardingPipelineConfigRequest {
            device_id: self.client.device_id,
            election_id: Some(self.election_id),
            action: Action::VerifyAndCommit.into(),
            config: Some(config),
            ..Default::default()
        };
        let mut stub = self.client.stub();
        match call("the pipeline", PUSH_DEADLINE, stub.set_forwarding_pipeline_config(request))
            .await
        {
            // BMv2 arbitrates for any device ID, and first objects here.
            Err(error) if error.message.contains("assign device") => {
                Err(self.client.not_this_device("it cannot assign a pipeline to that ID"))
            }
            result => result.map(drop),
        }
    }

    /// Tries every update, and returns the index and cause of each that failed. After an error,
    /// some of them may have been applied.
    pub async fn write(&self, updates: Vec<Update>) -> Result<Vec<(usize, String)>, Error> {
        let mut failed = Vec::new();
        for (number, batch) in updates.chunks(BATCH).enumerate() {
            let request = WriteRequest {
                device_id: self.client.device_id,
                election_id: Some(self.election_id),
                updates: batch.to_vec(),
                ..Default::default()
            };
            let failures = call("a write", CALL_DEADLINE, async {
                match self.client.stub().write(request).await {
                    Ok(_) => Ok(Vec::new()),
                    Err(status) => failures(&status, batch.len()).ok_or(status),
                }
            });
            let offset = number * BATCH;
            failed.extend(failures.await?.into_iter().map(|(at, cause)| (offset + at, cause)));
        }
        Ok(failed)
    }

    /// Queues a packet. False if it was dropped because the queue is full or the session over.
    pub fn send(&self, packet: PacketOut) -> bool {
        let update = Some(stream_message_request::Update::Packet(packet));
        let outgoing = self.outgoing.upgrade();
        outgoing.is_some_and(|outgoing| outgoing.try_send(StreamMessageRequest { update }).is_ok())
    }
}

fn bid(device_id: u64, election_id: Option<u128>) -> StreamMessageRequest {
    let election_id = election_id.map(Into::into);
    let bid = MasterArbitrationUpdate { device_id, election_id, ..Default::default() };
    StreamMessageRequest { update: Some(stream_message_request::Update::Arbitration(bid)) }
}

fn standing(verdict: &MasterArbitrationUpdate) -> Standing {
    let highest = verdict.election_id.map_or(0, u128::from);
    match verdict.status.as_ref().map_or(Code::Ok, |status| status.code.into()) {
        Code::Ok => Standing::Primary,
        Code::NotFound => Standing::Vacant { highest },
        _ => Standing::Backup { primary: highest },
    }
}

/// The updates that failed, if the status has an outcome for each. The status's own code does not
/// tell: BMv2's is UNKNOWN, and Stratum passes on whatever its back end said.
fn failures(status: &Status, updates: usize) -> Option<Vec<(usize, String)>> {
    let details = rpc::Status::decode(status.details()).ok()?.details;
    if details.len() != updates {
        return None;
    }
    let mut failed = Vec::new();
    for (index, detail) in details.iter().enumerate() {
        let outcome = v1::Error::decode(detail.value.as_slice()).ok()?;
        if outcome.canonical_code != Code::Ok as i32 {
            failed.push((index, describe(outcome.canonical_code.into(), &outcome.message)));
        }
    }
    Some(failed).filter(|failed| !failed.is_empty())
}

impl From<u128> for v1::Uint128 {
    fn from(value: u128) -> Self {
        Self { high: (value >> 64) as u64, low: value as u64 }
    }
}

impl From<v1::Uint128> for u128 {
    fn from(value: v1::Uint128) -> Self {
        u128::from(value.high) << 64 | u128::from(value.low)
    }
}
