//! With `links.admit: approve`, a new link that has passed its checks waits for an operator.

use std::collections::BTreeMap;

use super::{LinkId, Links, checks, machine::Event};
use crate::{
    config::{Admit, PortId, Profile},
    control::{
        api::{LinkState, Refusal, Severity, Verdict},
        bindings::Table as Hosts,
        env::Env,
        events::Subject,
        net::Net,
        store::Store,
    },
};

/// Keyed by a link's first port, and holding the other.
const APPROVAL_RECORD: &str = "approval";
/// Not a check, but shown beside them.
pub const APPROVAL: &str = "approval";

/// The far end of each port of an approved link. An approval outlives flaps and restarts.
#[derive(Default)]
pub struct Approvals(BTreeMap<PortId, PortId>);

/// The profile `none` has no defence, and a cabling plan is approval in writing.
pub fn is_required(env: &Env) -> bool {
    env.edge.vetting.admit == Admit::Approve
        && env.defences.profile != Profile::None
        && env.config.links.plan.is_empty()
}

impl Approvals {
    pub fn restore(&mut self, store: &Store) -> Result<(), Refusal> {
        for (first, other) in store.read::<PortId, PortId>(APPROVAL_RECORD)? {
            self.0.extend([(first.clone(), other.clone()), (other, first)]);
        }
        Ok(())
    }

    pub fn has(&self, id: &LinkId) -> bool {
        self.0.get(id.ends()[0]) == Some(id.ends()[1])
    }

    /// In place of any other link of its ports.
    pub fn grant(&mut self, store: &mut Store, id: &LinkId) {
        if self.has(id) {
            return;
        }
        id.ends().into_iter().for_each(|end| self.revoke(store, end));
        self.0.extend(id.ends().map(|end| (end.clone(), id.far_end(end).clone())));
        store.save(APPROVAL_RECORD, id.ends()[0], Some(id.ends()[1]));
    }

    pub fn revoke(&mut self, store: &mut Store, end: &PortId) {
        if let Some(other) = self.0.remove(end) {
            self.0.remove(&other);
            store.save(APPROVAL_RECORD, end.min(&other), None::<PortId>);
        }
    }
}

impl Links {
    /// Admits the link that waits at a port.
    pub fn approve(&mut self, net: &mut Net, hosts: &Hosts, at: &PortId) -> Result<(), Refusal> {
        let id = match self.table.at(at) {
            Some((id, link)) if link.is_waiting => id.clone(),
            other => {
                let cause = match other.map(|(id, link)| (id, link.state.get())) {
                    None => "it has no link".into(),
                    Some((id, LinkState::Verified)) => format!("{id} is already in use"),
                    Some((id, LinkState::Vetting)) => format!("{id} has not passed its checks yet"),
                    Some((id, state)) => format!("{id} is {state}"),
                };
                return Err(Refusal::new(format!("no link waits at {at}: {cause}"))
                    .help("`secap links` shows each link and its checks"));
            }
        };
        self.approvals.grant(&mut net.env.store, &id);
        let message = format!("{id} is approved");
        net.env.raise(Severity::Info, "link_approved", Subject::Command(at), message);
        self.step(net, hosts, &id, Event::Evidence);
        Ok(())
    }

    pub(super) fn await_approval(&mut self, net: &mut Net, id: &LinkId) {
        let Some(link) = self.table.get_mut(id).filter(|link| !link.is_waiting) else { return };
        let first = id.ends()[0];
        let evidence = format!("waits for `secap links approve {first}`");
        let message = format!("{id} has passed its checks, and {evidence}");
        link.is_waiting = true;
        link.checks.insert(APPROVAL.into(), checks::view(Verdict::Pending, evidence, &[]));
        net.env.tell(Severity::Alert, "link_waiting", first, message);
    }
}
