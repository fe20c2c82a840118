//! What has left the pipeline, on its way to the ports and the controller.

use std::ops::Range;

use super::{
    Switch,
    offload::{self, HEADER_BYTES, Segmentation},
    train::Train,
};
use crate::{p4rt::v1::PacketIn, softswitch::Output};

/// Holds what the pipeline puts out, so that it is sent in batches and after the lock is released.
#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// The port, and the message's place in `bytes`.
    frames: Vec<(u16, Range<usize>)>,
    /// The last of `frames`, while more may join it.
    train: Option<Train>,
    packets: Vec<PacketIn>,
    /// The addresses of the buffer that large frames are received in.
    lent: Range<usize>,
    /// Large frames that leave as they lie in that buffer, with their ports and places.
    borrowed: Vec<(u16, Range<usize>, Segmentation)>,
}

impl Outbox {
    #[inline]
    pub fn add(&mut self, output: Output, segmentation: Option<Segmentation>) {
        match output {
            Output::Frame { port, frame } => self.add_frame(port, frame, segmentation),
            Output::PacketIn(packet) => self.packets.push(packet),
        }
    }

    /// Has frames that lie in `buffer` stay there until [`flush_borrowed`](Self::flush_borrowed).
    #[inline]
    pub fn lend(&mut self, buffer: &[u8]) {
        let Range { start, end } = buffer.as_ptr_range();
        self.lent = start.addr()..end.addr();
    }

    /// While it is, nothing else may be received in the buffer.
    #[inline]
    pub fn is_borrowing(&self) -> bool {
        !self.borrowed.is_empty()
    }

    #[inline]
    pub fn flush_borrowed(&mut self, switch: &Switch, buffer: &mut [u8]) {
        for (port, place, segmentation) in self.borrowed.drain(..) {
            let header = offload::header(&buffer[place.clone()], Some(segmentation));
            // Another copy of the frame may begin earlier, so these bytes are put back.
            let message = &mut buffer[place.start - HEADER_BYTES..place.end];
            let Some(before) = message.first_chunk_mut() else { continue };
            let before = std::mem::replace(before, header);
            if let Some(port) = switch.port(port) {
                port.socket.send([&*message].into_iter());
            }
            message[..HEADER_BYTES].copy_from_slice(&before);
        }
    }

    fn add_frame(&mut self, port: u16, frame: &[u8], segmentation: Option<Segmentation>) {
        let address = frame.as_ptr().addr();
        if let Some(segmentation) = segmentation
            && (self.lent.start + HEADER_BYTES..self.lent.end).contains(&address)
        {
            let start = address - self.lent.start;
            return self.borrowed.push((port, start..start + frame.len(), segmentation));
        }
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

    pub fn bytes(&self) -> usize {
        self.bytes.len() + self.borrowed.iter().map(|(_, place, _)| place.len()).sum::<usize>()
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
