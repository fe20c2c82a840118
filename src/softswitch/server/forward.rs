//! Moves frames from the ports through the pipeline and out again.

use std::{ops::Range, os::fd::AsFd, thread, time::Instant};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
};

use super::{
    Port, Switch,
    offload::{self, HEADER_BYTES, Segmentation},
    socket::{LARGEST_MESSAGE, Ring},
    train::Train,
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
    /// The last of `frames`, while more may join it.
    train: Option<Train>,
    packets: Vec<PacketIn>,
}

impl Outbox {
    pub fn add(&mut self, output: Output, segmentation: Option<Segmentation>) {
        match output {
            Output::Frame { port, frame } => self.add_frame(port, frame, segmentation),
            Output::PacketIn(packet) => self.packets.push(packet),
        }
    }

    fn add_frame(&mut self, port: u16, frame: &[u8], segmentation: Option<Segmentation>) {
        if let (Some(train), Some((last, place)), None) =
            (&mut self.train, self.frames.last_mut(), segmentation)
            && *last == port
            && let Some(payload) = train.couple(&self.bytes[place.start + HEADER_BYTES..], frame)
        {
            self.bytes.extend_from_slice(payload);
            place.end = self.bytes.len();
            return;
        }
        self.finish_train();
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&offload::header(frame, segmentation));
        self.bytes.extend_from_slice(frame);
        self.frames.push((port, start..self.bytes.len()));
        if segmentation.is_none() {
            self.train = Train::start(frame);
        }
    }

    fn finish_train(&mut self) {
        if let (Some(train), Some((_, place))) = (self.train.take(), self.frames.last()) {
            train.finish(&mut self.bytes[place.clone()]);
        }
    }

    pub fn flush(&mut self, switch: &Switch) {
        // The controller hears of a new host before the answer to that host can arrive.
        if !self.packets.is_empty() {
            switch.controllers.lock().deliver(self.packets.drain(..));
        }
        self.finish_train();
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

/// A forwarding thread. Its ports take turns, so that a flood on one delays the others by one turn
/// at most. A port's ring stays locked until its frames are sent, which keeps them in order.
pub struct Worker<'a> {
    switch: &'a Switch,
    outbox: Outbox,
    spare: Vec<u8>,
}

impl<'a> Worker<'a> {
    /// Forwards for every `threads`th port, and returns only if it cannot wait for them.
    pub fn run(switch: &'a Switch, first: usize, threads: usize) -> Errno {
        let mut worker =
            Self { switch, outbox: Outbox::default(), spare: vec![0; LARGEST_MESSAGE] };
        let ports: Vec<&Port> = switch.ports.iter().skip(first).step_by(threads).collect();
        // Unlike epoll, poll costs the sender nothing while we are busy.
        let mut waits: Vec<_> =
            ports.iter().map(|port| PollFd::new(port.socket.as_fd(), PollFlags::POLLIN)).collect();
        let mut idle_since = None;
        loop {
            let mut busy = false;
            for port in &ports {
                busy |= worker.turn(port.number, &mut port.ring.lock());
            }
            if busy {
                idle_since = None;
                continue;
            }
            // A host answers within our send, and taking the answer beats waking another thread.
            for port in &switch.ports {
                if let Some(mut ring) = port.ring.try_lock() {
                    worker.turn(port.number, &mut ring);
                }
            }
            if idle_since.get_or_insert_with(Instant::now).elapsed() < switch.busy_poll {
                thread::yield_now();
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

    /// False if the port had nothing.
    fn turn(&mut self, port: u16, ring: &mut Ring) -> bool {
        if !ring.has_frame() {
            return false;
        }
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
        true
    }
}
