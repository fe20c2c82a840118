//! Questions for the kernel, about namespaces and interfaces.
#![allow(unsafe_code)]

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::{
        fd::AsRawFd,
        unix::{fs::MetadataExt, net::UnixDatagram, process::CommandExt},
    },
    process::Command,
};

use anyhow::{Context, Result, anyhow};
use futures_util::{StreamExt, TryStreamExt};
use nix::{
    errno::Errno,
    net::if_::if_indextoname,
    sched::{CloneFlags, setns, unshare},
};
use rtnetlink::{
    Handle,
    packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload},
    packet_route::{
        RouteNetlinkMessage,
        link::{InfoKind, LinkAttribute, LinkInfo},
        nsid::{NsidAttribute, NsidMessage},
    },
};

/// Tries it in a child, as root or by way of a user namespace.
pub fn can_make_network() -> io::Result<()> {
    let network = || unshare(CloneFlags::CLONE_NEWNET);
    let isolate = move || {
        Ok(network().or_else(|_| unshare(CloneFlags::CLONE_NEWUSER).and_then(|()| network()))?)
    };
    let mut child = Command::new("/proc/self/exe");
    // SAFETY: the closure only makes system calls, which is allowed between fork and exec.
    unsafe { child.arg("--version").pre_exec(isolate) };
    child.output().map(drop)
}

/// The name of the other end of a veth pair, if that end leaves checksums to the hardware.
pub fn peer_offloads(interface: &str) -> Result<Option<String>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let Some((index, namespace)) = runtime.block_on(find_peer(interface))? else { return Ok(None) };
    let inspect = move || -> Result<Option<String>> {
        if let Some(namespace) = namespace {
            setns(namespace, CloneFlags::CLONE_NEWNET).context("only root can see its far end")?;
        }
        let name = if_indextoname(index)?.into_string()?;
        Ok(offloads_checksums(&name)?.then_some(name))
    };
    std::thread::spawn(inspect).join().map_err(|_| anyhow!("the inspection failed"))?
}

/// The index of a veth's peer, and its namespace where that is not ours.
async fn find_peer(interface: &str) -> Result<Option<(u32, Option<File>)>> {
    let (connection, mut netlink, _) = rtnetlink::new_connection()?;
    tokio::spawn(connection);
    let mut links = netlink.link().get().match_name(interface.to_owned()).execute();
    let link = links.try_next().await?.context("there is no such interface")?;
    let (mut is_veth, mut index, mut far) = (false, None, None);
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::LinkInfo(info) => {
                is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth))
            }
            LinkAttribute::Link(peer) => index = Some(peer),
            LinkAttribute::LinkNetNsId(id) => far = Some(id),
            _ => {}
        }
    }
    let Some(index) = index.filter(|_| is_veth) else { return Ok(None) };
    let Some(far) = far else { return Ok(Some((index, None))) };
    for namespace in namespaces() {
        if id_of(&mut netlink, &namespace).await == Some(far) {
            return Ok(Some((index, Some(namespace))));
        }
    }
    Err(anyhow!("its far end is in a namespace that we cannot find"))
}

/// The network namespaces that have a name or a process.
fn namespaces() -> impl Iterator<Item = File> {
    let list = |dir| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let paths = list("/run/netns").chain(list("/proc").map(|process| process.join("ns/net")));
    let mut seen = BTreeSet::new();
    let files = paths.filter_map(|path| File::open(path).ok());
    files.filter(move |file| file.metadata().is_ok_and(|file| seen.insert(file.ino())))
}

async fn id_of(netlink: &mut Handle, namespace: &File) -> Option<i32> {
    let mut question = NsidMessage::default();
    question.attributes.push(NsidAttribute::Fd(namespace.as_raw_fd().try_into().ok()?));
    let mut message = NetlinkMessage::from(RouteNetlinkMessage::GetNsId(question));
    message.header.flags = NLM_F_REQUEST;
    let NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewNsId(answer)) =
        netlink.request(message).ok()?.next().await?.payload
    else {
        return None;
    };
    answer.attributes.into_iter().find_map(|attribute| match attribute {
        NsidAttribute::Id(id) => Some(id),
        _ => None,
    })
}

/// Segmentation offload depends on this one, so it is the only one to ask about.
fn offloads_checksums(interface: &str) -> Result<bool> {
    const ETHTOOL_GTXCSUM: u32 = 0x16;
    let socket = UnixDatagram::unbound()?;
    let mut ifr_name = [0; libc::IFNAMSIZ];
    for (to, byte) in ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = byte as libc::c_char;
    }
    let mut value = [ETHTOOL_GTXCSUM, 0];
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() };
    let mut request = libc::ifreq { ifr_name, ifr_ifru };
    // SAFETY: the request has a terminated name, and points to a live `ethtool_value`.
    Errno::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
    })?;
    Ok(value[1] != 0)
}
