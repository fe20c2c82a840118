//! All that an operator can ask of the controller. [`Request`] and [`Response`] cannot grow, so
//! these hold them, and whatever is added.

use std::net::IpAddr;

use anyhow::{Result, anyhow};
use prost::Message;
use serde::{Deserialize, Serialize};

use super::{
    api::{Request, Response},
    detail::{HostDetail, LinkDetail, PortDetail, Snapshot},
};
use crate::{
    config::{PortId, Settings, SwitchName},
    p4rt::v1::Entity,
    wire::{MacAddr, Vlan},
};

/// A change is answered once every connected switch has it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Ask {
    Request(Request),
    /// Reads the drop counters from the switches first: from all, or only from these.
    Snapshot {
        counters_of: Option<Vec<SwitchName>>,
    },
    /// Reads a switch's tables from the switch.
    Entries {
        switch: SwitchName,
    },
    /// Makes these ports' drops count from now.
    ClearCounters {
        ports: Vec<PortId>,
    },
    /// Admits the link that waits at this port.
    Approve {
        port: PortId,
    },
    /// As [`Request::Bind`], in one of the port's VLANs.
    BindInVlan {
        port: PortId,
        vlan: Vlan,
        mac: MacAddr,
        ips: Vec<IpAddr>,
    },
    /// Makes the changes in a copy of the controller, which has no switches.
    Rehearse {
        changes: Vec<Ask>,
    },
    /// The same for the configuration file as it is now. The daemon reads it, and fills it in.
    RehearseReload {
        #[serde(skip)]
        settings: Option<Box<Settings>>,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Answer {
    Response(Response),
    Snapshot(Snapshot),
    /// Each is a P4Runtime entity, encoded and in hexadecimal.
    Entries(Vec<String>),
    Rehearsed {
        before: Snapshot,
        after: Snapshot,
    },
}

impl Answer {
    pub const DONE: Self = Self::Response(Response::Done);
}

impl From<Request> for Ask {
    fn from(request: Request) -> Self {
        Self::Request(request)
    }
}

impl Ask {
    /// Whether it changes nothing, so that a standby may answer it.
    pub fn is_question(&self) -> bool {
        use Request::{Hosts, Links, Ports, Registers, Status};
        matches!(
            self,
            Self::Request(Status | Ports | Links | Hosts | Registers { .. })
                | Self::Snapshot { .. }
                | Self::Entries { .. }
                | Self::Rehearse { .. }
                | Self::RehearseReload { .. }
        )
    }
}

pub(crate) fn wrong_answer() -> anyhow::Error {
    anyhow!("the controller answered another question")
}

/// A way to a controller. A refusal downcasts to [`Refusal`](super::api::Refusal).
pub trait Asks {
    fn ask(&mut self, ask: Ask) -> Result<Answer>;

    /// With the drop counters of all switches, or only of these, read afresh.
    fn snapshot(&mut self, counters_of: Option<Vec<SwitchName>>) -> Result<Snapshot> {
        match self.ask(Ask::Snapshot { counters_of })? {
            Answer::Snapshot(snapshot) => Ok(snapshot),
            _ => Err(wrong_answer()),
        }
    }

    /// What a switch's tables, groups and sessions hold now.
    fn entries(&mut self, switch: &SwitchName) -> Result<Vec<Entity>> {
        let Answer::Entries(entries) = self.ask(Ask::Entries { switch: switch.clone() })? else {
            return Err(wrong_answer());
        };
        entries.iter().map(|entry| Ok(Entity::decode(hex::decode(entry)?.as_slice())?)).collect()
    }

    fn port_details(&mut self) -> Result<Vec<PortDetail>> {
        Ok(self.snapshot(None)?.ports)
    }

    fn link_details(&mut self) -> Result<Vec<LinkDetail>> {
        Ok(self.snapshot(Some(Vec::new()))?.links)
    }

    fn host_details(&mut self) -> Result<Vec<HostDetail>> {
        Ok(self.snapshot(Some(Vec::new()))?.hosts)
    }
}
