//! Moves frames from the ports through the pipeline and out again.

use std::{ops::Range, os::fd::AsFd};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
};

use super::{
    Switch,
    offload::{self, Segmentation},
    socket::{LARGEST_MESSAGE, Ring},
};
use crate::{p4rt::v1::PacketIn, softswitch::Output};

/// A port's turn ends after this many frames, or once they have made this many bytes to send.
const TURN_FRAMES: usize = 64;
const TURN_BYTES: usize = 128 * 1024;

/// Holds what the pipeline puts out, so that it is sent in batches and after the lock is released.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// The port, and the message's place in `bytes`.
    frames: Vec<(u16, Range<usize>)>,
    packets: Vec<PacketIn>,
}

impl Outbox {
    pub fn add(&mut self, output: Output, segmentation: Option<Segmentation>) {
        match output {
            Output::Frame { port, frame } => {
                let start = self.bytes.len();
                self.bytes.extend_from_slice(&offload::header(frame, segmentation));
                self.bytes.extend_from_slice(frame);
                self.frames.push((port, start..self.bytes.len()));
            }
            Output::PacketIn(packet) => self.packets.push(packet),
        }
    }

    pub fn flush(&mut self, switch: &Switch) {
        // The controller hears of a new host before the answer to that host can arrive.
        if !self.packets.is_empty() {
            switch.controllers.lock().deliver(self.packets.drain(..));
        }
        self.frames.sort_unstable_by_key(|(port, place)| (*port, place.start));
        for frames in self.frames.chunk_by(|a, b| a.0 == b.0) {
            if let Some(port) = switch.port(frames[0].0) {
                port.socket.send(frames.iter().map(|(_, place)| &self.bytes[place.clone()]));
            }
        }
        self.frames.clear();
        self.bytes.clear();
    }
}

/// One thread's ports. A port has one thread, which keeps its frames in order, and the ports take
/// turns, so that a flood on one delays the others by one turn at most.
pub struct Worker<'a> {
    switch: &'a Switch,
    outbox: Outbox,
    spare: Vec<u8>,
}

impl<'a> Worker<'a> {
    /// Forwards for the ports with these indices, and returns only if it cannot wait for them.
    pub fn run(switch: &'a Switch, mut rings: Vec<(usize, Ring)>) -> Errno {
        let mut worker =
            Self { switch, outbox: Outbox::default(), spare: vec![0; LARGEST_MESSAGE] };
        let ports: Vec<_> = rings.iter().map(|&(index, _)| &switch.ports[index]).collect();
        // Unlike epoll, poll costs the sender nothing while we are busy.
        let mut waits: Vec<_> =
            ports.iter().map(|port| PollFd::new(port.socket.as_fd(), PollFlags::POLLIN)).collect();
        loop {
            let mut idle = true;
            for (port, (_, ring)) in ports.iter().zip(&mut rings) {
                if ring.has_frame() {
                    worker.turn(port.number, ring);
                    idle = false;
                }
            }
            if !idle {
                continue;
            }
            match poll(&mut waits, PollTimeout::NONE) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return error,
            }
            for (port, wait) in ports.iter().zip(&waits) {
                if wait.revents().is_some_and(|events| events.contains(PollFlags::POLLERR)) {
                    port.socket.clear_error();
                }
            }
        }
    }

    fn turn(&mut self, port: u16, ring: &mut Ring) {
        let Self { switch, outbox, spare } = self;
        let pipeline = switch.pipeline.load();
        let mut forwarder = pipeline.as_ref().map(|pipeline| pipeline.forwarder());
        for _ in 0..TURN_FRAMES {
            let received = ring.receive(spare, |frame, offload| {
                let Some(forwarder) = &mut forwarder else { return };
                offload.resolve(frame, |frame, segmentation| {
                    let out = &mut |output: Output| outbox.add(output, segmentation);
                    forwarder.receive(port, frame, switch.started.elapsed(), out);
                });
            });
            if !received || outbox.bytes.len() >= TURN_BYTES {
                break;
            }
        }
        drop(forwarder);
        outbox.flush(switch);
    }
}
