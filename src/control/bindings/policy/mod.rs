//! The one place where a binding is gained, moved or lost. `rules` says whether a change may be
//! made, and `effects` makes it, with all that follows from it.

mod effects;
mod owners;
mod rules;
mod table;

use std::time::Duration;

pub use self::table::Table;
use super::{Address, Bindings, Ip, Mac, Reservation, Source, Station};
use crate::{
    config::PortId,
    control::{api::Severity, bucket::Rate, net::Net},
};

/// The hosts and IP addresses of the whole network: what the switches' tables hold, less room for
/// the network's own.
const MOST_STATIONS: usize = 60_000;
const MOST_ADDRESSES: usize = 240_000;
/// How often a port's traffic may end a binding. Each costs a write to every switch.
const SINGLE_HOST_CHURN: Rate = Rate { burst: 8, period: Duration::from_secs(2) };
const MULTI_HOST_CHURN: Rate = Rate { burst: 32, period: Duration::from_secs(1) };
/// How often one host may move within its group.
const ROAMING: Rate = Rate { burst: 4, period: Duration::from_secs(1) };

#[derive(Debug, Clone)]
pub enum Change {
    /// Any addresses that the MAC has at another port are lost.
    GainMac(Mac, Station),
    GainIp(Ip, Address),
    /// A host moves with its addresses. `seen` is the IP address that it uses at the new port.
    Move {
        mac: Mac,
        seen: Option<Ip>,
    },
    /// With its addresses.
    LoseMac(Mac),
    LoseIp(Ip),
    /// A host that has just been authorised at the port takes up its binding there.
    Arrive(Mac),
    /// A host leaves its port. If it has an owner, its addresses are kept for them.
    Retire(Mac),
    /// Sets what is kept for a host that is away.
    Keep(Mac, Option<Reservation>),
}

/// Why a change is asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grounds {
    Config,
    Operator,
    Store,
    /// Another controller has undone the binding.
    Takeover,
    /// A switch holds it in its tables or registers.
    Adopted,
    /// A switch has admitted a frame from the address.
    Report,
    Lease,
    LeaseEnded(Ending),
    /// Another port claims the address, and its host has left the old one.
    Departed,
    /// A host is back at the port that it has only just left.
    Returned,
    /// The host no longer answers.
    Silence,
    /// It no longer answers, and its port asks for another address that is free.
    Replaced,
    /// A host has sent from another port of its group.
    Sibling,
    /// The host's port is closed for a loop, which also leads to this one.
    Looped,
    /// The RADIUS server has accepted a host, or its session has ended.
    Session,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Expired,
    Released,
    /// Declined by the client or refused by the server. That is no sign of the host's leaving.
    Withdrawn,
    /// Its port needs room for another client, and its host no longer answers.
    Abandoned,
}

impl Grounds {
    /// Whether these grounds can end a binding of this source.
    fn overrule(self, source: Source) -> bool {
        match self {
            Self::Config | Self::Sibling => true,
            Self::Operator | Self::Takeover => source != Source::Declared,
            Self::Session => !source.is_static(),
            Self::Adopted | Self::Report | Self::Lease | Self::Departed | Self::Returned => {
                source <= Source::Dhcp
            }
            Self::Replaced | Self::Looped => source <= Source::Dhcp,
            Self::LeaseEnded(_) => source == Source::Dhcp,
            Self::Silence => source == Source::Learned,
            Self::Store => false,
        }
    }

    /// Whether the operator asks for the change, or once did. A port's limits then do not apply.
    fn are_authoritative(self) -> bool {
        matches!(self, Self::Config | Self::Operator | Self::Store)
    }

    /// Whether a host can bring the change about at will.
    fn are_provoked(self) -> bool {
        use Ending::{Released, Withdrawn};
        matches!(self, Self::Report | Self::Lease | Self::Departed | Self::Replaced)
            || matches!(self, Self::LeaseEnded(Released | Withdrawn))
    }
}

/// Why a change was refused.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Conflict {
    #[error("{0} is at {1}")]
    MacElsewhere(Mac, PortId),
    #[error("{0} is at {1}")]
    IpElsewhere(Ip, PortId),
    #[error("{0} is declared at {1}")]
    Declared(String, PortId),
    #[error("only an operator can move a static binding")]
    Static,
    #[error("no host can have {0}, or it is shared or the network's own")]
    Reserved(String),
    #[error("the port takes no hosts")]
    NotEdge,
    #[error("the port does not take {0}: it is not in that VLAN, or the host is not authorised")]
    NotAdmitted(String),
    #[error("{0} belongs to {1:?}, who authenticated")]
    Owned(String, String),
    #[error("the port is locked to another address")]
    Locked,
    #[error("the port holds as many addresses as it may")]
    PortFull,
    #[error(
        "the network is at its limit of {MOST_STATIONS} hosts or {MOST_ADDRESSES} IP addresses"
    )]
    NetworkFull,
    #[error("the port changes its addresses too often, and gains none until it slows down")]
    Churn,
    #[error("the host moves within its group too often")]
    Roaming,
}

impl Bindings {
    /// Makes all of these changes or none, for the sake of port `at`.
    pub fn decide(
        &mut self,
        net: &mut Net,
        at: &PortId,
        grounds: Grounds,
        changes: Vec<Change>,
    ) -> Result<(), Conflict> {
        let allowed = changes.iter().try_for_each(|change| self.allows(net, at, grounds, change));
        match &allowed {
            Err(full @ Conflict::NetworkFull) => {
                net.env.tell(Severity::Alert, "network_full", at, format!("not bound: {full}"));
            }
            Err(churn @ Conflict::Churn) => {
                net.env.tell(Severity::Alert, "address_churn", at, churn.to_string());
            }
            _ => {}
        }
        allowed?;
        let mut effects = effects::Effects::new(self, net, at, grounds);
        changes.into_iter().for_each(|change| effects.apply(change));
        if effects.finish() && grounds.are_provoked() {
            self.churn.entry(at.clone()).or_default().spend(churn_rate(net, at), net.env.now);
        }
        while let Some(mac) = self.arrivals.pop_first() {
            self.assign_addresses(net, mac);
        }
        Ok(())
    }

    /// For a change that is simply left out if it is refused. Says whether it was made.
    pub fn decide_one(
        &mut self,
        net: &mut Net,
        at: &PortId,
        grounds: Grounds,
        change: Change,
    ) -> bool {
        self.decide(net, at, grounds, vec![change]).is_ok()
    }

    /// Takes the network's own addresses, and the shared ones, from the configuration.
    pub(super) fn reserve_addresses(&mut self, net: &Net) {
        self.mark_all_stale();
        self.table.reserve(&net.env.vlans);
        self.mark_all_stale();
    }
}

fn churn_rate(net: &Net, id: &PortId) -> Rate {
    if net.is_single_host(id) { SINGLE_HOST_CHURN } else { MULTI_HOST_CHURN }
}
