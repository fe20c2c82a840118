//! Trial frames, run through copies of the switches. Nothing is sent on the network.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};

use crate::{
    config::{CPU_PORT, PortId, PortNo, SwitchName},
    control::{
        api::{Request, Response, Role},
        ask::{Answer, Asks, wrong_answer},
        detail::{PortDetail, Sender},
    },
    p4rt::v1::{Update, update},
    pipeline::{self, DropReason, Reason, Register, RegisterWrites},
    softswitch::{Device, Output},
    wire::{Arp, Ethernet, MacAddr, Udp, Vlan, nd},
};

/// IEEE 802's first EtherType for local use.
const EXPERIMENTAL: u16 = 0x88b5;
const SPANNING_TREE: MacAddr = MacAddr([1, 0x80, 0xc2, 0, 0, 0]);
const DISCARD: u16 = 9;

static PROGRAMMED: LazyLock<Result<Device, String>> = LazyLock::new(|| {
    let mut device = Device::new(CPU_PORT);
    device.set_pipeline(&pipeline::forwarding_config()).map_err(|error| error.to_string())?;
    Ok(device)
});

/// What a switch makes of a frame.
pub struct Fate {
    /// The counter that rose.
    pub reason: Option<DropReason>,
    pub sent: Vec<(PortNo, Vec<u8>)>,
}

impl Fate {
    /// A monitored port counts a frame, and sends it on all the same.
    pub fn passes(&self) -> bool {
        self.reason.is_none() || !self.sent.is_empty()
    }
}

/// The switches that have been copied so far.
pub struct Replicas<'a> {
    controller: &'a mut dyn Asks,
    devices: BTreeMap<SwitchName, Device>,
    registers: BTreeMap<PortId, RegisterWrites>,
}

impl<'a> Replicas<'a> {
    pub fn new(controller: &'a mut dyn Asks) -> Self {
        Self { controller, devices: BTreeMap::new(), registers: BTreeMap::new() }
    }

    /// Tries a broadcast from `sender`: an ordinary one, or one `like` those dropped for a reason.
    pub fn try_frame(
        &mut self,
        id: &PortId,
        port: Option<&PortDetail>,
        sender: Sender,
        like: Option<DropReason>,
    ) -> Result<Fate> {
        // The controller reads no registers of a port that it does not know.
        if port.is_some() {
            self.restore_registers(id, false)?;
        }
        self.run(id, &frame(port, sender, MacAddr::BROADCAST, like))
    }

    /// Gives a port the registers that the real one has, whatever earlier trials have taught it.
    /// With `has_host`, floods reach it as they will once its host has spoken.
    pub fn restore_registers(&mut self, id: &PortId, has_host: bool) -> Result<()> {
        let mut writes = match self.registers.entry(id.clone()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(place) => place.insert(read_registers(self.controller, id)?).clone(),
        };
        writes.extend(has_host.then(|| (Register::HostSeen, vec![1])));
        let packet = pipeline::exchange(id.number, 1, &writes);
        self.device(&id.switch)?.packet_out(&packet, Duration::ZERO, &mut |_| {});
        Ok(())
    }

    pub fn run(&mut self, at: &PortId, frame: &[u8]) -> Result<Fate> {
        let device = self.device(&at.switch)?;
        let before = counts(device, at.number);
        let mut sent = Vec::new();
        device.receive(at.number, frame, Duration::ZERO, &mut |output| {
            if let Output::Frame { port, frame } = output {
                sent.push((port, frame.to_vec()));
            }
        });
        let risen = counts(device, at.number).into_iter().find(|count| !before.contains(count));
        Ok(Fate { reason: risen.map(|(_, reason, _)| reason), sent })
    }

    fn device(&mut self, name: &SwitchName) -> Result<&mut Device> {
        Ok(match self.devices.entry(name.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let mut device = PROGRAMMED.clone().map_err(|cause| anyhow!(cause))?;
                for entity in self.controller.entries(name)? {
                    let update =
                        Update { r#type: update::Type::Insert.into(), entity: Some(entity) };
                    device
                        .write(&update)
                        .map_err(|status| anyhow!("{}", status.message()))
                        .with_context(|| {
                            format!(
                                "{name} holds an entry that this version's pipeline cannot take"
                            )
                        })?;
                }
                place.insert(device)
            }
        })
    }
}

fn counts(device: &Device, port: PortNo) -> Vec<(PortNo, DropReason, u64)> {
    let read = pipeline::drop_counters(port).flat_map(|counter| device.read(&counter)).flatten();
    read.filter_map(|counter| DropReason::read_counter(&counter)).collect()
}

fn read_registers(controller: &mut dyn Asks, id: &PortId) -> Result<RegisterWrites> {
    let request =
        Request::Registers { switch: id.switch.clone(), name: None, port: Some(id.number) };
    let Answer::Response(Response::Registers(cells)) = controller.ask(request.into())? else {
        return Err(wrong_answer());
    };
    let mut registers = RegisterWrites::new();
    for cell in cells {
        let register = Register::from_name(&cell.name);
        if let Some((register, value)) = register.and_then(|it| Some((it, it.parse(&cell.raw)?))) {
            registers.entry(register).or_default().push(value);
        }
    }
    Ok(registers)
}

/// Whether a report says enough to make a frame that is dropped for the same reason.
pub fn can_imitate(reason: DropReason) -> bool {
    use Reason::*;
    !matches!(
        reason,
        DropReason::Storm
            | DropReason::Vlan
            | DropReason::Check(
                RateLimit
                    | Malformed
                    | Encapsulation
                    | ReservedDestination
                    | IpInvalid
                    | MacInvalid
                    | ArpSender
                    | NdLinkLayer
                    | NdHidden
                    | DhcpClient
                    | LldpChassis
                    | LldpHostPort
                    | LldpToken
                    | SldpToken
            )
    )
}

/// A frame from `sender`, as it would arrive at its port.
pub fn frame(
    port: Option<&PortDetail>,
    sender: Sender,
    to: MacAddr,
    like: Option<DropReason>,
) -> Vec<u8> {
    use DropReason::{Bpdu, Check};
    let mac = sender.mac.unwrap_or_default();
    let is_trunked = |vlan: &u16| {
        port.is_some_and(|it| {
            it.role == Role::Link || (it.vlans.contains(vlan) && it.vlan != Some(*vlan))
        })
    };
    let tag = sender.vlan.filter(is_trunked);
    let tags = tag.and_then(Vlan::new).map(|vlan| vlan.tag().to_vec()).unwrap_or_default();
    let header = Ethernet { tags, ..Ethernet::new(mac, to) };
    let datagram = |ip: IpAddr, from: u16, to: u16| {
        let everyone =
            if ip.is_ipv4() { Ipv4Addr::BROADCAST.into() } else { IpAddr::V6(nd::ALL_NODES) };
        let (src, dst) = ((ip, from).into(), (everyone, to).into());
        Udp { header: header.clone(), src, dst, payload: &[0; 300] }.emit().unwrap_or_default()
    };
    match (like, sender.ip) {
        (Some(Bpdu), _) => Ethernet { dst: SPANNING_TREE, ..header }.emit(38, &[0x42, 0x42, 3]),
        (Some(Check(Reason::RogueRouter)), Some(IpAddr::V6(ip))) => {
            nd::router_advertisement(&header, ip, 1800)
        }
        (Some(Check(Reason::RogueRouter)), _) => {
            nd::router_advertisement(&header, nd::link_local(mac), 1800)
        }
        (Some(Check(Reason::RogueDhcp)), Some(ip @ IpAddr::V4(_))) => datagram(ip, 67, 68),
        (Some(Check(Reason::RogueDhcp)), Some(ip)) => datagram(ip, 547, 546),
        (Some(Check(Reason::ArpSpoof)), Some(IpAddr::V4(ip))) => {
            Arp::request((mac, ip), ip).emit(&header)
        }
        (_, Some(ip)) => datagram(ip, DISCARD, DISCARD),
        (_, None) => header.emit(EXPERIMENTAL, &[]),
    }
}
