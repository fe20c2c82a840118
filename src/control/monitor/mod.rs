//! Monitor mode: what ports with `enforce: false` are seen to do. That is stored, for `suggest` to
//! turn into a configuration. Frames that fail a check bind nothing, so this also keeps track of
//! where their senders are.

mod observed;
mod suggest;
mod survey;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::{Duration, SystemTime},
};

use self::observed::Observed;
pub use self::suggest::{Suggestion, suggest};
use crate::{
    config::{Mode, PortId},
    control::{
        api::{Refusal, Role},
        bindings::{Mac, Table as Hosts},
        bucket::{Bucket, Rate},
        net::Net,
        timers::Timers,
    },
    pipeline::{Cause, DropReason, Report, p4::LET_PASS},
    wire::{InVlan, Vlan},
};

const OBSERVED_RECORD: &str = "observed";
/// How long after its last frame a stray is still taken to be at its port.
const STRAY_TIME: Duration = Duration::from_secs(300);
/// Each new stray costs a write to every switch. Frames for one that is left out are flooded.
const NEW_STRAYS: Rate = Rate { burst: 64, period: Duration::from_secs(1) };

#[derive(Default)]
pub struct Monitor {
    observed: BTreeMap<InVlan<PortId>, Observed>,
    /// MACs that a monitored port sends from and does not own.
    strays: BTreeMap<Mac, PortId>,
    allowances: BTreeMap<PortId, Bucket>,
    moved: BTreeSet<Mac>,
    timers: Timers<Mac>,
}

impl Monitor {
    pub fn restore(&mut self, net: &Net) -> Result<(), Refusal> {
        self.observed.extend(net.env.store.read(OBSERVED_RECORD)?);
        Ok(())
    }

    /// A port that is enforced again has no strays.
    pub fn configure(&mut self, net: &Net) {
        self.forget_strays(|id| !net.ports.contains(id) || net.env.edge.enforces(id));
    }

    pub fn forget_port(&mut self, net: &mut Net, id: &PortId) {
        self.forget_strays(|port| port == id);
        for (seat, _) in self.observed.extract_if(.., |seat, _| **seat == *id) {
            net.env.store.save(OBSERVED_RECORD, &seat, None::<Observed>);
        }
    }

    fn forget_strays(&mut self, at: impl Fn(&PortId) -> bool) {
        self.moved.extend(self.strays.extract_if(.., |_, id| at(id)).map(|(mac, _)| mac));
    }

    pub fn observe(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        id: &PortId,
        (report, vlan): (&Report, Vlan),
        frame: &[u8],
    ) {
        let failed = match report.cause {
            _ if net.env.edge.enforces(id) || net.role(id) != Role::Edge => return,
            Cause::Drop if report.detail & LET_PASS != 0 => {
                DropReason::from_number(report.detail & !LET_PASS)
            }
            Cause::Learn | Cause::Service => None,
            _ => return,
        };
        let seat = vlan.with(id.clone());
        let observed = self.observed.entry(seat.clone()).or_default();
        let before = observed.clone();
        observed.note(frame, failed, net.mode(id) == Mode::MultiHost);
        if *observed != before {
            net.env.store.save(OBSERVED_RECORD, &seat, Some(&*observed));
        }
        let mac = vlan.with(report.mac);
        let is_own = hosts.station(mac).is_some_and(|station| station.port == *id);
        if failed.is_some() && !is_own && mac.is_station() && !hosts.is_reserved_mac(mac) {
            self.note_stray(net, id, mac);
        }
    }

    fn note_stray(&mut self, net: &Net, id: &PortId, mac: Mac) {
        if self.strays.get(&mac) != Some(id) {
            let allowance = self.allowances.entry(id.clone()).or_default();
            if !allowance.has_token(NEW_STRAYS, net.env.now) {
                return;
            }
            allowance.spend(NEW_STRAYS, net.env.now);
            self.strays.insert(mac, id.clone());
            self.moved.insert(mac);
        }
        self.timers.set(mac, net.env.after(STRAY_TIME));
    }

    pub fn strays(&self) -> impl Iterator<Item = Mac> {
        self.strays.keys().copied()
    }

    pub fn stray_port(&self, mac: Mac) -> Option<&PortId> {
        self.strays.get(&mac)
    }

    /// The MACs whose routes are to be derived again.
    pub fn take_moved(&mut self) -> BTreeSet<Mac> {
        mem::take(&mut self.moved)
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, net: &Net) {
        while let Some(mac) = self.timers.pop(net.env.now) {
            self.moved.extend(self.strays.remove(&mac).map(|_| mac));
        }
    }
}
