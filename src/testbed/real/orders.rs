//! What passes between a [`Testbed`](super::Testbed) and its supervisor: on each connection, one
//! order and one answer, in JSON. File descriptors ride on a byte that precedes the answer.
#![allow(unsafe_code)]

use std::{
    io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write},
    net::{IpAddr, Shutdown},
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd, RawFd},
        unix::net::UnixStream,
    },
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use ipnet::IpNet;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Plan, files::Files};
use crate::{
    config::{EdgeConfig, PortId},
    wire::MacAddr,
};

/// What the supervisor is to run.
#[derive(Serialize, Deserialize)]
pub struct Charge {
    pub plan: Plan,
    #[serde(default)]
    pub edge: EdgeConfig,
    /// Whether to run etcd and a second controller.
    #[serde(default)]
    pub etcd: bool,
    /// Whether the state directory is removed at the end.
    pub temporary: bool,
}

/// How the supervisor's start went: the one line of its standard output.
#[derive(Serialize, Deserialize)]
pub enum Report {
    Started,
    Forbidden(String),
    Failed(String),
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Answered with the plan.
    Describe,
    /// Answered with [`Expected`], or with an error if something has ended by itself.
    Expect,
    /// Answered with an [`Entrance`].
    Enter(String),
    /// Answered with a socket on the host's network.
    Open(String, Socket),
    /// Answered with the MAC, if any.
    Neighbour(String, IpAddr),
    FlushNeighbours(String),
    /// Gives every host the addresses that the topology has for it.
    AddressHosts,
    Readdress(String, MacAddr, Vec<IpNet>),
    Link(PortId, bool),
    Kill(String),
    Start(String),
    Down,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Socket {
    /// Sends frames, and receives none.
    Sender,
    Tap,
    Icmpv4,
    Icmpv6,
}

#[derive(Serialize, Deserialize)]
pub enum Entrance {
    /// Comes with the user namespace if the testbed has one, and then the network namespace.
    Namespace,
    Container,
}

/// What the controller should come to see.
#[derive(Serialize, Deserialize)]
pub struct Expected {
    pub killed: Vec<String>,
    pub cables: Vec<[PortId; 2]>,
}

#[derive(Default)]
pub struct Answer {
    value: Value,
    descriptors: Vec<OwnedFd>,
}

impl Answer {
    pub fn new(value: impl Serialize, descriptors: Vec<OwnedFd>) -> Result<Self> {
        Ok(Self { value: serde_json::to_value(value)?, descriptors })
    }
}

pub fn give<T: DeserializeOwned>(files: &Files, order: &Order) -> Result<(T, Vec<OwnedFd>)> {
    let dir = files.dir().display();
    let mut stream = match files.connect() {
        Ok(stream) => stream,
        Err(error)
            if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
        {
            bail!("no testbed is running in {dir}\n  help: start one with `secap testbed up`")
        }
        Err(error) => return Err(error).context(format!("cannot reach the testbed in {dir}")),
    };
    let (text, descriptors) = exchange(&mut stream, &serde_json::to_vec(order)?)
        .context("the testbed's supervisor did not answer")?;
    let answer: Result<T, String> =
        serde_json::from_slice(&text).context("the testbed's supervisor did not answer")?;
    Ok((answer.map_err(|cause| anyhow!(cause))?, descriptors))
}

fn exchange(stream: &mut UnixStream, order: &[u8]) -> io::Result<(Vec<u8>, Vec<OwnedFd>)> {
    stream.set_read_timeout(Some(Duration::from_secs(120)))?;
    stream.write_all(order)?;
    stream.shutdown(Shutdown::Write)?;

    let (mut byte, mut space) = ([0], nix::cmsg_space!([RawFd; 2]));
    let mut parts = [IoSliceMut::new(&mut byte)];
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let mut descriptors = Vec::new();
    for control in
        recvmsg::<()>(stream.as_raw_fd(), &mut parts, Some(&mut space), flags)?.cmsgs()?
    {
        if let ControlMessageOwned::ScmRights(received) = control {
            // SAFETY: the kernel has just opened these for us, and nothing else knows of them.
            descriptors.extend(received.iter().map(|&fd| unsafe { OwnedFd::from_raw_fd(fd) }));
        }
    }
    let mut text = Vec::new();
    stream.read_to_end(&mut text)?;
    Ok((text, descriptors))
}

pub fn take(stream: &mut UnixStream) -> Result<Order> {
    let patience = Some(Duration::from_secs(10));
    stream.set_read_timeout(patience)?;
    stream.set_write_timeout(patience)?;
    let mut text = Vec::new();
    stream.take(1 << 20).read_to_end(&mut text)?;
    serde_json::from_slice(&text).context("the testbed was started by another version of secap")
}

pub fn answer(mut stream: UnixStream, answer: Result<Answer>) -> Result<()> {
    let descriptors = answer.iter().flat_map(|answer| &answer.descriptors);
    let descriptors: Vec<_> = descriptors.map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&descriptors)];
    let (fd, flags) = (stream.as_raw_fd(), MsgFlags::MSG_NOSIGNAL);
    sendmsg::<()>(fd, &[IoSlice::new(&[0])], &rights, flags, None)?;
    let value = answer.as_ref().map(|answer| &answer.value).map_err(|error| format!("{error:#}"));
    Ok(stream.write_all(&serde_json::to_vec(&value)?)?)
}
