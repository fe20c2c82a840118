//! A Linux packet socket: frames arrive in a shared ring, and leave in batches.
#![allow(unsafe_code)]

use std::{
    io,
    num::NonZero,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    ptr::NonNull,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use libc::c_int;
use nix::{
    errno::Errno,
    sys::{
        mman::{MapFlags, ProtFlags, mmap, munmap},
        socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, sockopt},
    },
};
use smallvec::SmallVec;

use super::offload::{self, Offload};

/// Fits a full-size frame. A larger one waits in the socket's queue, and its slot says so.
const SLOT_BYTES: usize = 1600;
/// A whole number of pages on every architecture.
const BLOCK_BYTES: usize = 64 * 1024;
const BLOCK_SLOTS: usize = BLOCK_BYTES / SLOT_BYTES;
/// Enough for one system call to matter little, and few enough for the stack.
const SEND_BATCH: usize = 64;
const BUFFER_BYTES: usize = 4 << 20;
const TAG_BYTES: usize = 4;
/// The offload header, an Ethernet header with tags, and the largest IP packet.
pub const LARGEST_MESSAGE: usize = offload::HEADER_BYTES + 64 + 40 + 65535;

type Batch<T> = SmallVec<[T; SEND_BATCH]>;

pub struct Socket(OwnedFd);

/// The receiving side of a [`Socket`].
pub struct Ring {
    socket: Arc<Socket>,
    memory: NonNull<u8>,
    slots: usize,
    next: usize,
}

// SAFETY: the mapping belongs to the `Ring`, and is tied to no thread.
unsafe impl Send for Ring {}

impl Socket {
    /// A socket that is on no interface yet, with a ring of about `ring_bytes`.
    pub fn open(ring_bytes: usize) -> io::Result<(Arc<Self>, Ring)> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = Self(socket::socket(AddressFamily::Packet, SockType::Raw, flags, None)?);
        socket.set(libc::PACKET_VERSION, libc::tpacket_versions::TPACKET_V2 as c_int)?;
        socket.set(libc::PACKET_VNET_HDR, 1 as c_int)?;
        socket.set(libc::PACKET_COPY_THRESH, 1 as c_int)?;
        socket.set(libc::PACKET_IGNORE_OUTGOING, 1 as c_int)?;
        // Only real root may exceed the system's limits.
        socket::setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| socket::setsockopt(&socket, sockopt::RcvBuf, &BUFFER_BYTES))?;
        socket::setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES)
            .or_else(|_| socket::setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES))?;

        let blocks = ring_bytes.div_ceil(BLOCK_BYTES).max(1);
        let slots = blocks * BLOCK_SLOTS;
        let request = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: SLOT_BYTES as u32,
            tp_frame_nr: slots as u32,
        };
        socket.set(libc::PACKET_RX_RING, request)?;
        let length = NonZero::new(blocks * BLOCK_BYTES).ok_or(Errno::EINVAL)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks the address, so the mapping replaces nothing.
        let memory = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, &socket, 0) }?;

        let socket = Arc::new(socket);
        Ok((socket.clone(), Ring { socket, memory: memory.cast(), slots, next: 0 }))
    }

    /// Moves the socket to the interface with this index, which becomes promiscuous.
    pub fn attach(&self, interface: u32) -> io::Result<()> {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: interface as c_int,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer and the length describe `address`.
        Errno::result(unsafe {
            libc::bind(self.0.as_raw_fd(), (&raw const address).cast(), length)
        })?;
        let membership = libc::packet_mreq {
            mr_ifindex: interface as c_int,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set(libc::PACKET_ADD_MEMBERSHIP, membership)
    }

    /// Sends messages that each begin with an offload header. Like any switch, it drops those
    /// that the interface cannot take.
    pub fn send<'a>(&self, messages: impl Iterator<Item = &'a [u8]>) {
        let mut messages = messages.peekable();
        while messages.peek().is_some() {
            let part = |message: &[u8]| libc::iovec {
                iov_base: message.as_ptr().cast_mut().cast(),
                iov_len: message.len(),
            };
            let mut parts: Batch<_> = messages.by_ref().take(SEND_BATCH).map(part).collect();
            let mut headers: Batch<_> = parts.iter_mut().map(message_header).collect();

            let mut done = 0;
            while done < headers.len() {
                let rest = &mut headers[done..];
                // SAFETY: each header points to a live part, and each part to a live message.
                let sent = unsafe {
                    libc::sendmmsg(self.0.as_raw_fd(), rest.as_mut_ptr(), rest.len() as u32, 0)
                };
                // An error is about the first message that is left.
                done += sent.max(1) as usize;
            }
        }
    }

    /// An interface that goes down leaves an error, which would keep waking us.
    pub fn clear_error(&self) {
        let _ = socket::getsockopt(self, sockopt::SocketError);
    }

    fn set<T>(&self, option: c_int, value: T) -> io::Result<()> {
        let (pointer, length) = ((&raw const value).cast(), size_of::<T>() as libc::socklen_t);
        // SAFETY: the pointer and the length describe `value`.
        let result = unsafe {
            libc::setsockopt(self.0.as_raw_fd(), libc::SOL_PACKET, option, pointer, length)
        };
        Ok(Errno::result(result).map(drop)?)
    }

    /// The message that did not fit its slot.
    fn receive_queued<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a mut [u8]> {
        loop {
            match socket::recv(self.0.as_raw_fd(), buffer, MsgFlags::MSG_TRUNC) {
                Ok(length) => return buffer.get_mut(..length),
                // The message is still there, and must go for the queue to stay in step.
                Err(Errno::ENETDOWN | Errno::EINTR) => {}
                Err(_) => return None,
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Ring {
    #[inline]
    pub fn has_frame(&self) -> bool {
        self.status().load(Ordering::Acquire) & libc::TP_STATUS_USER != 0
    }

    /// Passes the next frame, as it was on the wire, to `take`, with the Unix time at which the
    /// kernel received it. False if there is none.
    /// `spare` has room for [`LARGEST_MESSAGE`].
    #[inline]
    pub fn receive(
        &mut self,
        spare: &mut [u8],
        take: impl FnOnce(&mut [u8], Offload, Duration),
    ) -> bool {
        if !self.has_frame() {
            return false;
        }
        // SAFETY: the slot is aligned and lies in the mapping, and the kernel leaves it alone
        // until we hand it back below, after the last use of `slot`.
        let (header, slot) = unsafe {
            let slot = self.slot();
            (
                slot.cast::<libc::tpacket2_hdr>().read(),
                std::slice::from_raw_parts_mut(slot, SLOT_BYTES),
            )
        };

        let start = usize::from(header.tp_mac);
        let message = if header.tp_status & libc::TP_STATUS_COPY != 0 {
            self.socket.receive_queued(spare)
        } else if header.tp_snaplen == header.tp_len {
            slot.get_mut(start - offload::HEADER_BYTES..start + header.tp_len as usize)
        } else {
            None
        };
        if let Some((frame, offload)) = message.and_then(|message| unwrap(message, &header)) {
            take(frame, offload, Duration::new(header.tp_sec.into(), header.tp_nsec));
        }

        self.status().store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next = if self.next + 1 == self.slots { 0 } else { self.next + 1 };
        true
    }

    fn slot(&self) -> *mut u8 {
        let (block, slot) = (self.next / BLOCK_SLOTS, self.next % BLOCK_SLOTS);
        self.memory.as_ptr().wrapping_add(block * BLOCK_BYTES + slot * SLOT_BYTES)
    }

    fn status(&self) -> &AtomicU32 {
        // SAFETY: a slot is aligned, lives as long as `self`, and begins with its status word.
        unsafe { AtomicU32::from_ptr(self.slot().cast()) }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `Socket::open` made, and nothing borrows from it now.
        let _ = unsafe { munmap(self.memory.cast(), self.slots / BLOCK_SLOTS * BLOCK_BYTES) };
    }
}

fn message_header(part: &mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: all zeroes is a valid `mmsghdr`.
    let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
    (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (part, 1);
    header
}

/// Splits off the offload header. Linux has moved the outer VLAN tag into `header`, so put it
/// back, in the room that this makes.
fn unwrap<'a>(
    message: &'a mut [u8],
    header: &libc::tpacket2_hdr,
) -> Option<(&'a mut [u8], Offload)> {
    const ADDRESSES: usize = 12;
    let (offload, start) = (Offload::parse(message.first_chunk()?), offload::HEADER_BYTES);
    if header.tp_status & libc::TP_STATUS_VLAN_VALID == 0 {
        return Some((&mut message[start..], offload));
    }
    let frame = &mut message[start - TAG_BYTES..];
    frame.get_mut(..TAG_BYTES + ADDRESSES)?.copy_within(TAG_BYTES.., 0);
    let tag = u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci);
    frame[ADDRESSES..][..TAG_BYTES].copy_from_slice(&tag.to_be_bytes());
    Some((frame, offload.shifted(TAG_BYTES)))
}
