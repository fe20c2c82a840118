//! A program with its state, shared between those who forward and those who control.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
use tonic::Status;

use super::{
    compile::compile,
    engine::{Engine, Frame, Tables, micros},
    entities::packets,
    program::Program,
};
use crate::p4rt::v1::{ForwardingPipelineConfig, PacketIn, PacketOut};

/// What leaves the switch.
#[derive(Debug, Clone, PartialEq)]
pub enum Output<'a> {
    Frame { port: u16, frame: &'a [u8] },
    PacketIn(PacketIn),
}

pub struct Pipeline {
    pub program: Arc<Program>,
    pub cookie: Option<u64>,
    cpu_port: u16,
    /// Shared by forwarding and reads. A write holds it only to store what it has prepared.
    pub tables: RwLock<Tables>,
    /// One frame is in the pipeline at a time, which programs rely on to update registers.
    pub engine: Mutex<Engine>,
    /// Keeps a write from queueing for `tables` behind a long read, with frames queued behind it.
    pub controller: Mutex<()>,
}

/// The right to forward, which is taken once for a batch of frames.
pub struct Forwarder<'a> {
    pipeline: &'a Pipeline,
    engine: MutexGuard<'a, Engine>,
    tables: RwLockReadGuard<'a, Tables>,
    clock: Option<Instant>,
}

impl Pipeline {
    pub fn new(config: &ForwardingPipelineConfig, cpu_port: u16) -> Result<Self, Status> {
        let program = program(config)?;
        Ok(Self {
            cookie: config.cookie.map(|cookie| cookie.cookie),
            cpu_port,
            tables: Tables::new(&program).into(),
            engine: Engine::new(&program).into(),
            controller: Mutex::default(),
            program,
        })
    }

    pub fn forwarder(&self) -> Forwarder<'_> {
        Forwarder {
            pipeline: self,
            engine: self.engine.lock(),
            tables: self.tables.read(),
            clock: None,
        }
    }
}

impl Clone for Pipeline {
    fn clone(&self) -> Self {
        let Forwarder { engine, tables, .. } = self.forwarder();
        Self {
            program: self.program.clone(),
            tables: tables.clone().into(),
            engine: engine.clone().into(),
            controller: Mutex::default(),
            ..*self
        }
    }
}

impl Forwarder<'_> {
    /// Has frames leave in real time, on a clock that read zero at `started`.
    #[inline]
    pub fn in_real_time(self, started: Instant) -> Self {
        Self { clock: Some(started), ..self }
    }

    #[inline]
    pub fn receive(
        &mut self,
        port: u16,
        frame: &[u8],
        now: Duration,
        out: &mut impl FnMut(Output),
    ) {
        let Pipeline { program, cpu_port, .. } = self.pipeline;
        let frame = Frame { port, bytes: frame, micros: micros(now), clock: self.clock };
        self.engine.process(program, &self.tables, frame, &mut |port, frame| {
            if port != *cpu_port {
                out(Output::Frame { port, frame });
            } else if let Some(packet) = packets::packet_in(&program.packet_in, frame) {
                out(Output::PacketIn(packet));
            }
        });
    }

    pub fn packet_out(
        &mut self,
        packet: &PacketOut,
        now: Duration,
        out: &mut impl FnMut(Output),
    ) -> Result<(), Status> {
        let frame = packets::frame(&self.pipeline.program.packet_out, packet)?;
        self.receive(self.pipeline.cpu_port, &frame, now, out);
        Ok(())
    }
}

/// Compiles `config`, unless it is the last one compiled: a simulated network has many switches.
fn program(config: &ForwardingPipelineConfig) -> Result<Arc<Program>, Status> {
    static LAST: Mutex<Option<Arc<Program>>> = Mutex::new(None);

    let mut last = LAST.lock();
    if let Some(program) = &*last
        && program.source.p4_device_config == config.p4_device_config
        && program.source.p4info == config.p4info
    {
        return Ok(program.clone());
    }
    let program =
        compile(config).map_err(|error| Status::invalid_argument(format!("{error:#}")))?;
    Ok(last.insert(Arc::new(program)).clone())
}
