//! Frames from and to the hosts of a running testbed.

use std::{
    collections::BTreeMap,
    io::{self, IoSliceMut, PipeWriter},
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
    sys::socket::{self, ControlMessageOwned, MsgFlags, recvmsg},
};
use parking_lot::Mutex;

use crate::testbed::{Captured, Relay};

/// Frames that a tap keeps or a relay holds. More are lost, as in a full queue.
const MAX_FRAMES: usize = 100_000;

/// Sends a frame. One that meets a pulled cable or a full queue is lost, as on any network.
pub fn send(socket: &OwnedFd, frame: &[u8]) -> nix::Result<()> {
    match socket::send(socket.as_raw_fd(), frame, MsgFlags::empty()) {
        Ok(_) | Err(Errno::ENOBUFS | Errno::ENETDOWN) => Ok(()),
        Err(error) => Err(error),
    }
}

/// The next frame that is waiting, as it was on the wire.
fn next_frame(socket: &OwnedFd, buffer: &mut [u8]) -> Option<Vec<u8>> {
    let mut space = nix::cmsg_space!(libc::tpacket_auxdata);
    let mut parts = [IoSliceMut::new(buffer)];
    let (fd, flags) = (socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
    let message = recvmsg::<()>(fd, &mut parts, Some(&mut space), flags).ok()?;
    let length = message.bytes;
    let tag = message.cmsgs().ok()?.find_map(|control| match control {
        ControlMessageOwned::Unknown(details) => outer_tag(&details.data_bytes),
        _ => None,
    });
    let (addresses, rest) = buffer[..length].split_at_checked(12)?;
    Some([addresses, tag.as_ref().map_or(&[], |tag| &tag[..]), rest].concat())
}

/// The VLAN tag that the kernel moved from a frame to its `tpacket_auxdata`.
fn outer_tag(details: &[u8]) -> Option<[u8; 4]> {
    let status = u32::from_ne_bytes(*details.first_chunk()?);
    let field = |offset: usize| Some(u16::from_ne_bytes(*details.get(offset..)?.first_chunk()?));
    let [a, b] = field(std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tpid))?.to_be_bytes();
    let [c, d] = field(std::mem::offset_of!(libc::tpacket_auxdata, tp_vlan_tci))?.to_be_bytes();
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some([a, b, c, d])
}

fn buffer() -> Vec<u8> {
    vec![0; 1 << 16]
}

/// A thread that serves a socket until this is dropped.
pub struct Pump(Option<(PipeWriter, JoinHandle<()>)>);

impl Pump {
    /// Calls `serve` whenever the socket has a frame, or the time that it returned has passed.
    fn start(
        socket: Arc<OwnedFd>,
        mut serve: impl FnMut(&OwnedFd) -> Option<Duration> + Send + 'static,
    ) -> Result<Self> {
        let (stopped, stop) = io::pipe()?;
        let thread = thread::spawn(move || {
            loop {
                let timeout = serve(&socket).map(Into::into);
                let mut watched =
                    [stopped.as_fd(), socket.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
                let woken = ppoll(&mut watched, timeout, None);
                if woken.is_err_and(|error| error != Errno::EINTR) || watched[0].any() == Some(true)
                {
                    return;
                }
            }
        });
        Ok(Self(Some((stop, thread))))
    }

    /// Passes the frames from one socket through `relay` to another.
    pub fn relay(from: OwnedFd, to: OwnedFd, mut relay: Relay, zero: Instant) -> Result<Self> {
        let (mut buffer, mut held, mut count) = (buffer(), BTreeMap::new(), 0_u64);
        Self::start(from.into(), move |from| {
            if let Some(mut frame) = next_frame(from, &mut buffer) {
                let now = zero.elapsed();
                if let Some(delay) = relay(now, &mut frame).filter(|_| held.len() < MAX_FRAMES) {
                    count += 1;
                    held.insert((now + delay, count), frame);
                }
            }
            while let Some(due) = held.first_entry().filter(|next| next.key().0 <= zero.elapsed()) {
                // A frame that does not fit the far cable is lost.
                let _ = send(&to, &due.remove());
            }
            held.keys().next().map(|(due, _)| due.saturating_sub(zero.elapsed()))
        })
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

/// Keeps the frames that reach a host.
pub struct Tap {
    socket: Arc<OwnedFd>,
    kept: Arc<Mutex<Kept>>,
    _pump: Pump,
}

struct Kept {
    frames: Vec<Captured>,
    buffer: Vec<u8>,
    zero: Instant,
}

impl Kept {
    fn gather(&mut self, socket: &OwnedFd) {
        // Bounded, so that a flood cannot keep the lock for ever.
        for frame in std::iter::from_fn(|| next_frame(socket, &mut self.buffer)).take(4096) {
            if self.frames.len() < MAX_FRAMES {
                self.frames.push(Captured { time: self.zero.elapsed(), frame });
            }
        }
    }
}

impl Tap {
    pub fn new(socket: OwnedFd, zero: Instant) -> Result<Self> {
        let socket = Arc::new(socket);
        let kept = Arc::new(Mutex::new(Kept { frames: Vec::new(), buffer: buffer(), zero }));
        let shared = kept.clone();
        let pump = Pump::start(socket.clone(), move |socket| {
            shared.lock().gather(socket);
            None
        })?;
        Ok(Self { socket, kept, _pump: pump })
    }

    pub fn take(&self) -> Vec<Captured> {
        let mut kept = self.kept.lock();
        // The thread may not have run since the last frame came.
        kept.gather(&self.socket);
        std::mem::take(&mut kept.frames)
    }
}
