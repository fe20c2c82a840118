//! VLAN hopping: from an access port, into a VLAN that the port is not in.

use anyhow::{Context, Result};

use super::{Actor, Attack, Needs, Stage};
use crate::{
    control::detail::PortDetail,
    lab::frames::{datagram, tagged},
};

const CUSTOMER_TAG: u16 = 0x8100;
/// IEEE 802.1ad's, and those that vendors used before it.
const OTHER_TAGS: [u16; 4] = [0x88a8, 0x9100, 0x9200, 0x9300];

const REACHES: &str = "a host of another VLAN receives the frame";
const LEAVES: &str =
    "the frame leaves a port under the other VLAN's tag, for the next device to act on";

const fn hop(
    name: &'static str,
    about: &'static str,
    goal: &'static str,
    play: fn(&mut Stage) -> Result<bool>,
) -> Attack {
    Attack { name, about, goal, needs: Needs::Vlans, caveat: None, play }
}

pub const ATTACKS: &[Attack] = &[
    hop("vlan-hop", "Tags a frame for another VLAN, on an access port", REACHES, |stage| {
        send_tagged(stage, CUSTOMER_TAG)
    }),
    hop("vlan-hop-type", "The same, with each of the other tag EtherTypes", REACHES, |stage| {
        OTHER_TAGS.into_iter().try_fold(false, |won, kind| Ok(won || send_tagged(stage, kind)?))
    }),
    hop("vlan-hop-double", "Hides another VLAN's tag behind that of its own", LEAVES, |stage| {
        let own = border(stage)?.own;
        send_hidden(stage, own)
    }),
    hop("vlan-hop-zero", "Hides another VLAN's tag behind a priority tag", LEAVES, |stage| {
        send_hidden(stage, 0)
    }),
    hop(
        "vlan-hop-4095",
        "Hides another VLAN's tag behind the reserved VLAN 4095",
        LEAVES,
        |stage| send_hidden(stage, 4095),
    ),
];

/// The attacker's VLAN, and a host beyond it.
#[derive(Clone)]
pub struct Border {
    own: u16,
    other: u16,
    outsider: Actor,
}

impl Border {
    pub fn find(attacker: &Actor, actors: &[Actor], ports: &[PortDetail]) -> Option<Self> {
        let vlan_of = |actor: &Actor| {
            let port = ports.iter().find(|port| port.port == actor.port)?;
            port.vlan.filter(|_| port.vlans.is_empty() && port.auth.is_empty())
        };
        let own = vlan_of(attacker)?;
        actors.iter().find_map(|actor| {
            let other = vlan_of(actor).filter(|&vlan| vlan != own)?;
            Some(Self { own, other, outsider: actor.clone() })
        })
    }
}

fn border(stage: &Stage) -> Result<Border> {
    stage.border.clone().context("every host is in the attacker's VLAN")
}

fn send_tagged(stage: &mut Stage, kind: u16) -> Result<bool> {
    let (Border { other, outsider, .. }, attacker) = (border(stage)?, stage.attacker.clone());
    let frame = tagged(&datagram(attacker.endpoint(), outsider.endpoint()), &[(kind, other)]);
    stage.smuggle(&attacker.name, &outsider.name, &frame)
}

/// The peer stands for a switch or a trunk behind a port of the attacker's own VLAN.
fn send_hidden(stage: &mut Stage, outer: u16) -> Result<bool> {
    let (attacker, peer) = (stage.attacker.clone(), stage.peer.clone());
    let tags = [(CUSTOMER_TAG, outer), (CUSTOMER_TAG, border(stage)?.other)];
    let frame = tagged(&datagram(attacker.endpoint(), peer.endpoint()), &tags);
    stage.smuggle(&attacker.name, &peer.name, &frame)
}
