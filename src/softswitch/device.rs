//! A switch with no I/O and no clock.

use std::time::Duration;

use tonic::Status;

use super::pipeline::{Output, Pipeline};
use crate::p4rt::v1::{Entity, ForwardingPipelineConfig, PacketOut, Update};

/// Until it has a pipeline, it drops every frame. `now` is the time since it started.
#[derive(Clone)]
pub struct Device {
    cpu_port: u16,
    pipeline: Option<Pipeline>,
}

impl Device {
    pub fn new(cpu_port: u16) -> Self {
        Self { cpu_port, pipeline: None }
    }

    /// Replaces the pipeline and all its state. If `config` is refused, the old one stays.
    pub fn set_pipeline(&mut self, config: &ForwardingPipelineConfig) -> Result<(), Status> {
        self.pipeline = Some(Pipeline::new(config, self.cpu_port)?);
        Ok(())
    }

    pub fn cookie(&self) -> Option<u64> {
        self.pipeline.as_ref()?.cookie
    }

    pub fn write(&mut self, update: &Update) -> Result<(), Status> {
        self.pipeline.as_ref().ok_or_else(no_pipeline)?.write(update)
    }

    pub fn read(&self, entity: &Entity) -> Result<Vec<Entity>, Status> {
        self.pipeline.as_ref().ok_or_else(no_pipeline)?.read(entity)
    }

    pub fn receive(
        &mut self,
        port: u16,
        frame: &[u8],
        now: Duration,
        out: &mut impl FnMut(Output),
    ) {
        if let Some(pipeline) = &self.pipeline {
            pipeline.forwarder().receive(port, frame, now, out);
        }
    }

    /// A packet whose metadata does not fit the program is dropped, as BMv2 drops it.
    pub fn packet_out(&mut self, packet: &PacketOut, now: Duration, out: &mut impl FnMut(Output)) {
        if let Some(pipeline) = &self.pipeline {
            let _ = pipeline.forwarder().packet_out(packet, now, out);
        }
    }

    /// The reads and the writes of registers since it took its pipeline.
    pub(crate) fn register_operations(&self) -> [u64; 2] {
        self.pipeline.as_ref().map_or([0; 2], |it| it.engine.lock().externs.register_operations)
    }

    /// The cells of a register array, by its full name or what follows a dot in it.
    pub fn register(&self, name: &str) -> Option<Vec<u128>> {
        let pipeline = self.pipeline.as_ref()?;
        let position = pipeline.program.registers.iter().position(|register| {
            register
                .name
                .strip_suffix(name)
                .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        })?;
        Some(pipeline.engine.lock().externs.registers[position].clone())
    }
}

pub(super) fn no_pipeline() -> Status {
    Status::failed_precondition("the switch has no pipeline")
}
