//! Plays the same steps to BMv2 and to the embedded switch, and compares what each does.
//!
//! BMv2's results for the first steps are kept in `recordings/`, so those need no BMv2. After a
//! change to a program or a script, record them again:
//!
//!     SECAP_RECORD=1 cargo test --test softswitch -- --ignored bmv2_agrees

use std::{fmt::Write, fs, path::PathBuf, time::Duration};

use prost::Message;
use secap::{
    p4rt::{
        Client, Event, Session,
        v1::{
            Entity, ForwardingPipelineConfig, PacketIn, PacketOut, Update, entity::Entity as Kind,
            packet_replication_engine_entry::Type as Replication,
        },
    },
    softswitch::{Device, Output},
};
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Streaming, transport::Endpoint};

use crate::support::{Running, block_on, eventually, soon};

pub const CPU_PORT: u16 = 255;
/// BMv2 has four egress threads, and gives port N to thread N mod 4. Scripts keep to the ports of
/// one thread, so that a frame sent to this one comes out after all that went before.
pub const FENCE_PORT: u16 = 251;
/// The packet-in that ends a step begins with this.
pub const FENCE_MARK: [u8; 4] = *b"done";

const RECORD: &str = "SECAP_RECORD=1 cargo test --test softswitch -- --ignored bmv2_agrees";

#[derive(Debug, Clone)]
pub enum Step {
    Frame(u16, Vec<u8>),
    PacketOut(PacketOut),
    Write(Update),
    Read(Entity),
}

pub struct Script {
    pub name: &'static str,
    pub config: ForwardingPipelineConfig,
    pub steps: Vec<Step>,
    /// How many steps the recording holds.
    pub recorded: usize,
    /// What follows a frame on this port: one packet for [`FENCE_PORT`], and one that comes back
    /// with [`FENCE_MARK`].
    pub fences: fn(u16) -> [PacketOut; 2],
}

/// What a step caused.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    /// The port and the bytes in hexadecimal.
    pub frames: Vec<(u16, String)>,
    pub packets: Vec<PacketIn>,
    /// The gRPC code of a write, or that a read failed.
    pub refusal: Option<String>,
    pub entities: Vec<Entity>,
}

impl Outcome {
    /// Replicas and entries come in no particular order.
    fn sorted(mut self) -> Self {
        self.frames.sort();
        self.packets.sort_by_cached_key(Message::encode_to_vec);
        for entity in &mut self.entities {
            if let Some(Kind::PacketReplicationEngineEntry(entry)) = &mut entity.entity {
                let replicas = match entry.r#type.as_mut().unwrap() {
                    Replication::MulticastGroupEntry(group) => &mut group.replicas,
                    Replication::CloneSessionEntry(session) => &mut session.replicas,
                };
                replicas.sort_by_key(Message::encode_to_vec);
            }
        }
        self.entities.sort_by_cached_key(Message::encode_to_vec);
        self
    }

    fn digest(&self) -> String {
        let mut bytes = format!("{:?}{:?}", self.frames, self.refusal).into_bytes();
        bytes.extend(self.packets.iter().flat_map(Message::encode_length_delimited_to_vec));
        bytes.extend(self.entities.iter().flat_map(Message::encode_length_delimited_to_vec));
        digest(&bytes)
    }
}

impl Step {
    fn digest(&self) -> String {
        digest(&match self {
            Self::Frame(port, frame) => [&port.to_be_bytes(), &frame[..]].concat(),
            Self::PacketOut(packet) => packet.encode_to_vec(),
            Self::Write(update) => update.encode_to_vec(),
            Self::Read(entity) => entity.encode_to_vec(),
        })
    }

    fn describe(&self) -> String {
        match self {
            Self::Frame(port, frame) => format!("port {port} gets {}", hex::encode(frame)),
            _ => format!("{self:x?}"),
        }
    }
}

fn digest(bytes: &[u8]) -> String {
    hex::encode(&Sha256::digest(bytes)[..4])
}

impl Script {
    /// Checks the embedded switch against the recording, and returns its outcomes.
    pub fn check_recording(&self) -> Vec<Outcome> {
        let recording = fs::read_to_string(self.path()).unwrap_or_default();
        let lines: Vec<_> = recording.lines().filter_map(|line| line.split_once(' ')).collect();
        let inputs = self.steps.iter().take(self.recorded).map(Step::digest);
        let current = inputs.eq(lines.iter().map(|(input, _)| *input));
        assert!(current, "the recording is of other steps; with BMv2 on PATH, run `{RECORD}`");

        let mut device = self.device();
        let check = |(number, (step, (_, expected))): (usize, (&Step, (&str, &str)))| {
            let outcome = self.on_device(&mut device, step);
            assert!(
                outcome.digest() == expected,
                "step {number} differs from BMv2's recording: {}\nembedded: {outcome:x?}\n\
                 If the P4 program has changed, run `{RECORD}`",
                step.describe()
            );
            outcome
        };
        self.steps.iter().zip(lines).enumerate().map(check).collect()
    }

    /// Checks the embedded switch against BMv2 on every step, and returns the outcomes.
    pub fn check_bmv2(&self) -> Vec<Outcome> {
        let (mut device, mut outcomes, mut differences) = (self.device(), Vec::new(), 0);
        block_on(async {
            let mut bmv2 = Bmv2::start(self.config.clone(), self.fences).await;
            for (number, step) in self.steps.iter().enumerate() {
                let expected = soon(bmv2.play(step, self.fences)).await.sorted();
                let outcome = self.on_device(&mut device, step);
                if outcome != expected {
                    let step = step.describe();
                    println!(
                        "step {number}: {step}\n    BMv2: {expected:x?}\nembedded: {outcome:x?}"
                    );
                    differences += 1;
                    assert!(differences < 20, "the switches differ in many steps");
                }
                outcomes.push(expected);
            }
        });
        assert_eq!(differences, 0, "the switches differ");
        if recording() {
            let mut text = String::new();
            for (step, outcome) in self.steps.iter().zip(&outcomes).take(self.recorded) {
                writeln!(text, "{} {}", step.digest(), outcome.digest()).unwrap();
            }
            fs::write(self.path(), text).unwrap();
        }
        outcomes
    }

    fn path(&self) -> PathBuf {
        home().join("recordings").join(self.name).with_extension("txt")
    }

    fn device(&self) -> Device {
        let mut device = Device::new(CPU_PORT);
        device.set_pipeline(&self.config).unwrap();
        device
    }

    fn on_device(&self, device: &mut Device, step: &Step) -> Outcome {
        let mut outcome = Outcome::default();
        let out = &mut |output: Output| match output {
            Output::Frame { port, frame } => outcome.frames.push((port, hex::encode(frame))),
            Output::PacketIn(packet) => outcome.packets.push(packet),
        };
        match step {
            Step::Frame(port, frame) => device.receive(*port, frame, Duration::ZERO, out),
            Step::PacketOut(packet) => device.packet_out(packet, Duration::ZERO, out),
            Step::Write(update) => {
                let refusal =
                    device.write(update).err().map(|status| format!("{:?}", status.code()));
                return Outcome { refusal, ..Outcome::default() };
            }
            Step::Read(entity) => return read_outcome(device.read(entity).ok()).sorted(),
        }
        let port = if let Step::Frame(port, _) = step { *port } else { CPU_PORT };
        for fence in (self.fences)(port) {
            device.packet_out(&fence, Duration::ZERO, out);
        }
        outcome.sorted()
    }
}

pub fn home() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/softswitch")
}

pub fn recording() -> bool {
    std::env::var_os("SECAP_RECORD").is_some()
}

fn read_outcome(entities: Option<Vec<Entity>>) -> Outcome {
    let refusal = entities.is_none().then(|| "refused".into());
    Outcome { refusal, entities: entities.unwrap_or_default(), ..Outcome::default() }
}

/// A frame on BMv2's gRPC data plane, which unlike an interface takes any bytes on any port.
#[derive(Clone, PartialEq, Message)]
struct WireFrame {
    #[prost(uint64, tag = "2")]
    device_id: u64,
    #[prost(uint32, tag = "3")]
    port: u32,
    #[prost(bytes = "vec", tag = "4")]
    bytes: Vec<u8>,
}

struct Bmv2 {
    running: Running,
    client: Client,
    session: Session,
    to_ports: mpsc::Sender<WireFrame>,
    /// BMv2 answers the call only once it has a frame to send.
    call: Option<tokio::task::JoinHandle<Streaming<WireFrame>>>,
    from_ports: Option<Streaming<WireFrame>>,
}

impl Bmv2 {
    async fn start(config: ForwardingPipelineConfig, fences: fn(u16) -> [PacketOut; 2]) -> Self {
        let address = Running::free_address();
        let running = Running::bmv2(&[], &["--dp-grpc-server-addr", &address]);
        let (client, session) = running.load(config.clone()).await;
        eventually("its data plane listens", || std::net::TcpStream::connect(&address).ok());
        let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
        let mut grpc = tonic::client::Grpc::new(endpoint.connect().await.unwrap());
        let (to_ports, queue) = mpsc::channel(8);
        let call = tokio::spawn(async move {
            grpc.ready().await.unwrap();
            let path = "/p4.bm.DataplaneInterface/PacketStream".parse().unwrap();
            let (request, codec) =
                (Request::new(ReceiverStream::new(queue)), tonic_prost::ProstCodec::default());
            grpc.streaming(request, path, codec).await.unwrap().into_inner()
        });
        let mut bmv2 =
            Self { running, client, session, to_ports, call: Some(call), from_ports: None };
        // BMv2 drops what it sends until that call has arrived. Fences that go in by it show that
        // it has, and a second push forgets them.
        bmv2.inject_fences(fences(CPU_PORT)).await;
        soon(bmv2.collect()).await;
        bmv2.session.writer().push_pipeline(config).await.unwrap();
        bmv2
    }

    /// The fences take the same way in as the step, so that they cannot overtake it.
    async fn play(&mut self, step: &Step, fences: fn(u16) -> [PacketOut; 2]) -> Outcome {
        let writer = self.session.writer();
        match step {
            Step::Frame(port, frame) => {
                self.inject(*port, frame.clone()).await;
                self.inject_fences(fences(*port)).await;
            }
            Step::PacketOut(packet) => {
                let mut packets = [packet.clone()].into_iter().chain(fences(CPU_PORT));
                assert!(packets.all(|packet| writer.send(packet)));
            }
            Step::Write(update) => {
                let failed = writer.write(vec![update.clone()]).await.unwrap();
                let code = |cause: &str| cause.rsplit('(').next().unwrap().replace(')', "");
                let refusal = failed.first().map(|(_, cause)| code(cause));
                return Outcome { refusal, ..Outcome::default() };
            }
            Step::Read(entity) => {
                return read_outcome(self.client.read(vec![entity.clone()]).await.ok());
            }
        }
        self.collect().await
    }

    async fn inject_fences(&self, fences: [PacketOut; 2]) {
        for PacketOut { metadata, payload } in fences {
            let header = metadata.into_iter().flat_map(|field| field.value);
            self.inject(CPU_PORT, header.chain(payload).collect()).await;
        }
    }

    async fn inject(&self, port: u16, bytes: Vec<u8>) {
        let frame =
            WireFrame { device_id: self.running.target.device_id, port: port.into(), bytes };
        self.to_ports.send(frame).await.unwrap();
    }

    async fn collect(&mut self) -> Outcome {
        if let Some(call) = self.call.take() {
            self.from_ports = Some(call.await.unwrap());
        }
        let (mut outcome, from_ports) = (Outcome::default(), self.from_ports.as_mut().unwrap());
        while outcome.frames.last().is_none_or(|(port, _)| *port != FENCE_PORT) {
            let frame = from_ports.message().await.unwrap().expect("BMv2 has stopped");
            outcome.frames.push((frame.port as u16, hex::encode(frame.bytes)));
        }
        while outcome.packets.last().is_none_or(|last| !last.payload.starts_with(&FENCE_MARK)) {
            if let Event::Packet(packet) = self.session.next().await.unwrap() {
                outcome.packets.push(packet);
            }
        }
        outcome
    }
}
