//! Interfaces, addresses and sockets, in whichever network namespace the thread is in.
#![allow(unsafe_code)]

use std::{
    fs, io,
    net::IpAddr,
    os::fd::{AsFd, AsRawFd, OwnedFd},
};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use nix::{
    errno::Errno,
    net::if_::if_nametoindex,
    sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType, sockopt},
};
use rtnetlink::{
    AddressMessageBuilder, LinkBridge, LinkMessageBuilder, LinkUnspec, LinkVeth,
    packet_core::{
        NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST,
        NetlinkMessage, NetlinkPayload,
    },
    packet_route::{
        RouteNetlinkMessage as Route,
        address::AddressHeaderFlags,
        link::{InfoData, InfoVeth, LinkAttribute, LinkMode, State},
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState},
        tc::{TcAttribute, TcHandle, TcMessage},
    },
    sys::{Socket as Netlink, protocols::NETLINK_ROUTE},
};

use crate::{
    testbed::real::{namespace::Namespace, orders::Socket},
    wire::MacAddr,
};

pub type Link = LinkMessageBuilder<LinkUnspec>;

pub fn link(name: &str) -> Link {
    LinkUnspec::new_with_name(name)
}

/// Sends one request, and returns what came before its acknowledgement or the end of its dump.
fn ask(request: Route, flags: u16) -> Result<Vec<Route>> {
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    let socket = Netlink::new(NETLINK_ROUTE)?;
    socket.send(&bytes, 0)?;

    let mut answers = Vec::new();
    loop {
        let (bytes, _) = socket.recv_from_full()?;
        let mut rest = bytes.as_slice();
        while !rest.is_empty() {
            let answer = NetlinkMessage::<Route>::deserialize(rest)?;
            let length = answer.header.length.next_multiple_of(4) as usize;
            rest = rest.get(length..).unwrap_or_default();
            match answer.payload {
                NetlinkPayload::InnerMessage(answer) => answers.push(answer),
                NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io())?,
                _ => return Ok(answers),
            }
        }
    }
}

pub fn change(link: Link) -> Result<()> {
    ask(Route::SetLink(link.build()), 0).map(drop)
}

/// Makes an interface send nothing and report that it is not running, though it stays up.
pub fn mute(interface: &str, muted: bool) -> Result<()> {
    let mut queue = TcMessage::with_index(if_nametoindex(interface)?.try_into()?);
    queue.header.parent = TcHandle::ROOT;
    let (mode, state) = if muted {
        queue.attributes.push(TcAttribute::Kind("blackhole".into()));
        ask(Route::NewQueueDiscipline(queue), NLM_F_CREATE | NLM_F_REPLACE)?;
        (LinkMode::Dormant, State::Dormant)
    } else {
        // It has none, unless it was muted.
        let _ = ask(Route::DelQueueDiscipline(queue), 0);
        (LinkMode::Default, State::Up)
    };
    let link = link(interface).append_extra_attribute(LinkAttribute::Mode(mode));
    change(link.append_extra_attribute(LinkAttribute::OperState(state)))
}

/// One end of a new veth pair.
pub struct End<'a> {
    pub name: &'a str,
    /// Linux takes up to a second to notice a carrier if both ends have the same.
    pub index: u32,
    pub namespace: &'a Namespace,
}

pub fn add_veth([a, b]: [End<'_>; 2]) -> Result<()> {
    let inside = |end: &End<'_>| end.namespace.as_fd().as_raw_fd();
    let peer = link(b.name).index(b.index).setns_by_fd(inside(&b)).build();
    let pair = LinkVeth::new(a.name, b.name).index(a.index).setns_by_fd(inside(&a));
    let pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer))).build();
    let made = ask(Route::NewLink(pair), NLM_F_CREATE | NLM_F_EXCL);
    made.map(drop).with_context(|| format!("cannot make the veth pair {}, {}", a.name, b.name))
}

pub fn add_bridge(name: &str) -> Result<()> {
    let made = ask(Route::NewLink(LinkBridge::new(name).up().build()), NLM_F_CREATE | NLM_F_EXCL);
    made.map(drop).with_context(|| format!("cannot make the bridge {name}"))
}

/// Gives an interface these addresses and no others. They can be used at once.
pub fn set_addresses(interface: &str, addresses: impl Iterator<Item = IpNet>) -> Result<()> {
    let index = if_nametoindex(interface)?;
    for answer in ask(Route::GetAddress(Default::default()), NLM_F_DUMP)? {
        if let Route::NewAddress(address) = answer
            && address.header.index == index
        {
            // Secondary addresses have gone with their primary.
            let _ = ask(Route::DelAddress(address), 0);
        }
    }
    for net in addresses {
        let mut address = match net {
            IpNet::V4(net) => AddressMessageBuilder::<std::net::Ipv4Addr>::new()
                .address(net.addr(), net.prefix_len())
                .build(),
            IpNet::V6(_) if !has_ipv6() => continue,
            IpNet::V6(net) => AddressMessageBuilder::<std::net::Ipv6Addr>::new()
                .address(net.addr(), net.prefix_len())
                .build(),
        };
        address.header.index = index;
        address.header.flags.set(AddressHeaderFlags::Nodad, net.addr().is_ipv6());
        ask(Route::NewAddress(address), NLM_F_CREATE | NLM_F_REPLACE)
            .with_context(|| format!("cannot add {net} to {interface}"))?;
    }
    Ok(())
}

fn neighbours() -> Result<impl Iterator<Item = NeighbourMessage>> {
    let answers = ask(Route::GetNeighbour(Default::default()), NLM_F_DUMP)?;
    Ok(answers.into_iter().filter_map(|answer| match answer {
        Route::NewNeighbour(entry) if entry.header.state != NeighbourState::Noarp => Some(entry),
        _ => None,
    }))
}

pub fn neighbour(address: IpAddr) -> Result<Option<MacAddr>> {
    let wanted = NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    });
    let entries = neighbours()?.filter(|entry| entry.attributes.contains(&wanted));
    Ok(entries.flat_map(|entry| entry.attributes).find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok().map(MacAddr),
        _ => None,
    }))
}

pub fn flush_neighbours() -> Result<()> {
    for mut entry in neighbours()? {
        entry.attributes.retain(|one| matches!(one, NeighbourAttribute::Destination(_)));
        // An entry may have expired since it was listed.
        let _ = ask(Route::DelNeighbour(entry), 0);
    }
    Ok(())
}

fn has_ipv6() -> bool {
    fs::exists("/proc/sys/net/ipv6").unwrap_or(false)
}

/// Sets values under /proc/sys/net. Those of IPv6 are skipped where the kernel has none.
pub fn tune(settings: &[(&str, &str)]) -> Result<()> {
    for (name, value) in settings.iter().filter(|(name, _)| has_ipv6() || !name.starts_with("ipv6"))
    {
        let path = format!("/proc/sys/net/{name}");
        fs::write(&path, value).with_context(|| format!("cannot set {path}"))?;
    }
    Ok(())
}

/// Makes the kernel finish each frame itself: checksums, segmentation, and no merging.
pub fn disable_offloads(interface: &str) -> Result<()> {
    // From linux/ethtool.h: ETHTOOL_STXCSUM, _STSO, _SGSO and _SGRO.
    const SETTERS: [u32; 4] = [0x17, 0x1f, 0x24, 0x2c];
    let socket =
        socket::socket(AddressFamily::Inet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ensure!(interface.len() < ifr_name.len(), "{interface} is too long a name");
    ifr_name.iter_mut().zip(interface.bytes()).for_each(|(to, byte)| *to = byte as libc::c_char);
    for setter in SETTERS {
        let mut command_and_value = [setter, 0];
        let ifr_ifru =
            libc::__c_anonymous_ifr_ifru { ifru_data: command_and_value.as_mut_ptr().cast() };
        let mut request = libc::ifreq { ifr_name, ifr_ifru };
        // SAFETY: the request has a terminated name, and points to a live `ethtool_value`.
        let result =
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) };
        Errno::result(result)
            .with_context(|| format!("cannot turn off offloads on {interface}"))?;
    }
    Ok(())
}

pub fn open(interface: &str, kind: Socket) -> Result<OwnedFd> {
    let raw =
        |family, protocol| socket::socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol);
    let ether_type = match kind {
        Socket::Icmpv4 => return Ok(raw(AddressFamily::Inet, Some(SockProtocol::Icmp))?),
        Socket::Icmpv6 => {
            let socket = raw(AddressFamily::Inet6, Some(SockProtocol::IcmpV6))?;
            // This gives link-local addresses their scope.
            socket::setsockopt(&socket, sockopt::BindToDevice, &interface.into())?;
            return Ok(socket);
        }
        Socket::Sender => 0,
        Socket::Tap => libc::ETH_P_ALL as u16,
    };
    let socket = raw(AddressFamily::Packet, None)?;
    socket::setsockopt(&socket, sockopt::RcvBuf, &(8 << 20))?;
    for option in [libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING] {
        let on: libc::c_int = 1;
        let (value, size) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
        // SAFETY: the pointer and size are those of a live integer.
        Errno::result(unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, value, size)
        })?;
    }
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ether_type.to_be(),
        sll_ifindex: if_nametoindex(interface)?.try_into().map_err(io::Error::other)?,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let size = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and size are those of a live address.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size) })?;
    Ok(socket)
}
