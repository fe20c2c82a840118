//! Moves frames from the ports through the pipeline and out again.

use std::{
    os::fd::AsFd,
    thread,
    time::{Duration, SystemTime},
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
};

use super::{
    Port, Switch,
    outbox::Outbox,
    rush::Load,
    seat::Seat,
    socket::{LARGEST_MESSAGE, Ring},
};
use crate::softswitch::Output;

/// A port's turn ends after this many frames, or once they have made this many bytes to send.
const TURN_FRAMES: usize = 64;
const TURN_BYTES: usize = 128 * 1024;

/// A forwarding thread. Its ports take turns, so that a flood on one delays the others by one turn
/// at most. A port's ring stays locked until its frames are sent, which keeps them in order.
pub struct Worker<'a> {
    switch: &'a Switch,
    outbox: Outbox,
    spare: Vec<u8>,
    load: Load,
}

/// The ports that a thread looks after.
struct Watch<'a> {
    ports: Vec<&'a Port>,
    /// Unlike epoll, poll costs the sender nothing while we are busy.
    waits: Vec<PollFd<'a>>,
}

impl<'a> Worker<'a> {
    /// In a rush, forwards for every `threads`th port. At other times a thread looks after all of
    /// them or none: a host answers within our send, and taking the answer beats waking another.
    /// Returns only if it cannot wait for frames.
    pub fn run(switch: &'a Switch, number: usize, threads: usize) -> Errno {
        let (outbox, load) = Default::default();
        let mut worker = Self { switch, outbox, spare: vec![0; LARGEST_MESSAGE], load };
        let mut own = Watch::new(switch.ports.iter().skip(number).step_by(threads));
        let mut all = Watch::new(switch.ports.iter());
        let mut seat = Seat::of(number, threads);
        let (mut last_busy, mut alone) = (Duration::ZERO, None);
        loop {
            let now = switch.started.elapsed();
            let rush = switch.rush.left(now);
            if let Some(seat) = &mut seat {
                seat.occupy(rush.is_none());
            } else if rush.is_none() && number > 0 {
                switch.rush.wait(now);
                continue;
            }
            let watch = if rush.is_some() { &mut own } else { &mut all };

            // A frame may wake several threads. The first keeps the answer too, as its core is warm.
            alone = rush.is_none().then(|| alone.unwrap_or_else(|| switch.all_ports.lock()));
            if worker.round(&watch.ports) {
                last_busy = switch.started.elapsed();
                continue;
            }
            alone = None;
            if rush.is_some() {
                worker.help_out();
            }
            if now - last_busy < switch.busy_poll {
                thread::yield_now();
            } else if let Err(error) = watch.sleep(rush) {
                return error;
            }
        }
    }

    /// Gives each port a turn. False if none had anything.
    fn round(&mut self, ports: &[&Port]) -> bool {
        ports.iter().fold(false, |busy, port| busy | self.turn(port.number, &mut port.ring.lock()))
    }

    /// Gives a turn to each port that is free, since its own thread may be slow to wake.
    fn help_out(&mut self) {
        for port in &self.switch.ports {
            if let Some(mut ring) = port.ring.try_lock() {
                self.turn(port.number, &mut ring);
            }
        }
    }

    /// False if the port had nothing.
    fn turn(&mut self, port: u16, ring: &mut Ring) -> bool {
        if !ring.has_frame() {
            return false;
        }
        let Self { switch, outbox, spare, load } = self;
        let pipeline = switch.pipeline.load();
        let mut forwarder =
            pipeline.as_ref().map(|pipeline| pipeline.forwarder().in_real_time(switch.started));
        // In this order, a delay between the two readings cannot make a frame seem early.
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = switch.started.elapsed();
        let mut frames = 0;
        outbox.lend(spare);
        while frames < TURN_FRAMES && outbox.bytes() < TURN_BYTES && !outbox.is_borrowing() {
            let received = ring.receive(spare, |frame, offload, stamp| {
                let Some(forwarder) = &mut forwarder else { return };
                // As on hardware, a frame's time in the queue counts as time in the switch.
                let arrived = (stamp + now).saturating_sub(unix_time);
                let arrived =
                    if stamp < unix_time { arrived } else { arrived.min(switch.started.elapsed()) };
                offload.resolve(frame, |frame, segmentation| {
                    let out = &mut |output: Output| outbox.add(output, segmentation);
                    forwarder.receive(port, frame, arrived, out);
                });
            });
            if !received {
                break;
            }
            frames += 1;
        }
        drop(forwarder);
        let bytes = outbox.bytes();
        outbox.flush(switch);
        outbox.flush_borrowed(switch, spare);
        switch.rush.note(load, switch.started.elapsed(), frames, bytes);
        true
    }
}

impl<'a> Watch<'a> {
    fn new(ports: impl Iterator<Item = &'a Port>) -> Self {
        let wait = |port: &'a Port| PollFd::new(port.socket.as_fd(), PollFlags::POLLIN);
        let (ports, waits) = ports.map(|port| (port, wait(port))).unzip();
        Self { ports, waits }
    }

    /// Until a port has a frame, or for `longest`.
    fn sleep(&mut self, longest: Option<Duration>) -> Result<(), Errno> {
        match ppoll(&mut self.waits, longest.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error),
        }
        for (port, wait) in self.ports.iter().zip(&self.waits) {
            if wait.revents().is_some_and(|events| events.contains(PollFlags::POLLERR)) {
                port.socket.clear_error();
            }
        }
        Ok(())
    }
}
