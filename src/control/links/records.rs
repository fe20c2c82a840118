//! Links that an earlier controller verified: in its store, or in its switches' tables.

use std::{collections::BTreeMap, mem};

use serde::{Deserialize, Serialize};

use super::{
    Links,
    approval::APPROVAL,
    checks::{self, round_trip},
    machine::Event,
    standing::Pass,
    table::LinkId,
};
use crate::{
    config::{PortId, Profile, SwitchName},
    control::{
        api::{CheckView, Refusal, Verdict},
        bindings::Table as Hosts,
        net::Net,
        store::Store,
    },
    pipeline::tables::Standing,
};

const LINK_RECORD: &str = "link";

/// Keyed by its first port.
#[derive(Serialize, Deserialize)]
struct SavedLink {
    peer: PortId,
    /// The profile whose checks it has passed, while it is verified.
    verified_under: Option<Profile>,
    on_tree: bool,
    holds_ports: bool,
    checks: BTreeMap<String, CheckView>,
    /// The rest of its pass. A link that was stored without it is given a new one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pass: Option<SavedPass>,
    /// What the bounds are learned from.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    best: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    suspects: Vec<SwitchName>,
}

#[derive(Serialize, Deserialize)]
struct SavedPass {
    passed: u32,
    secret: [u8; 16],
}

impl Links {
    pub fn save(&mut self, store: &mut Store) {
        for id in mem::take(&mut self.unsaved) {
            let [first, _] = id.ends();
            // The port may be part of another link by now.
            let current = self.table.at(first).filter(|(id, _)| id.ends()[0] == first);
            let saved = current.map(|(id, link)| {
                let pass = link.state.pass();
                SavedLink {
                    peer: id.ends()[1].clone(),
                    verified_under: pass.map(|pass| pass.profile),
                    on_tree: link.on_tree,
                    holds_ports: link.holds_ports,
                    checks: link.checks.clone(),
                    best: link.best.clone(),
                    suspects: link.suspects.clone(),
                    pass: pass
                        .map(|it| SavedPass { passed: it.passed, secret: it.secret.to_be_bytes() }),
                }
            });
            store.save(LINK_RECORD, first, saved);
        }
    }

    pub fn restore(&mut self, net: &mut Net, hosts: &Hosts) -> Result<(), Refusal> {
        self.approvals.restore(&net.env.store)?;
        for (end, saved) in net.env.store.read::<PortId, SavedLink>(LINK_RECORD)? {
            let id = LinkId::new(&end, &saved.peer);
            if !self.add_between_known_ports(net, &id, saved.on_tree, saved.checks) {
                continue;
            }
            if let Some(link) = self.table.get_mut(&id) {
                (link.best, link.suspects) = (saved.best, saved.suspects);
                link.checks.remove(APPROVAL);
            }
            if let Some(profile) = saved.verified_under {
                let pass = match saved.pass {
                    Some(SavedPass { passed, secret }) => {
                        Pass { profile, passed, secret: u128::from_be_bytes(secret) }
                    }
                    None => Pass { profile, ..self.issue_pass(net, &id) },
                };
                self.step(net, hosts, &id, Event::Resumed(pass));
            } else if saved.holds_ports {
                self.hold_ports(net, &id);
            }
        }
        Ok(())
    }

    /// Takes up a link that a switch holds, with the row that says what it has passed.
    pub fn inherit(
        &mut self,
        net: &mut Net,
        hosts: &Hosts,
        id: &LinkId,
        on_tree: bool,
        row: Standing,
    ) {
        let pass = Pass { profile: row.profile, passed: row.passed, secret: row.secret };
        if self.table.get(id).is_some_and(|link| link.state.pass() == Some(pass)) {
            return;
        }
        let passed = checks::bits().filter(|(_, bit)| row.passed & bit != 0);
        let evidence = "passed under an earlier controller";
        let mut views: BTreeMap<String, CheckView> = passed
            .map(|(name, _)| (name.into(), checks::view(Verdict::Pass, evidence.into(), &[])))
            .collect();
        views.extend(round_trip::inherited(row.round_trip));
        if self.add_between_known_ports(net, id, on_tree, views) {
            self.step(net, hosts, id, Event::Resumed(pass));
        }
    }

    /// Says whether there is such a link now.
    fn add_between_known_ports(
        &mut self,
        net: &mut Net,
        id: &LinkId,
        on_tree: bool,
        checks: BTreeMap<String, CheckView>,
    ) -> bool {
        id.ends().into_iter().for_each(|end| net.ports.add(&net.env, end));
        let exists = id.ends().iter().all(|end| net.ports.contains(end));
        let Some(link) = exists.then(|| self.table.add(id)).flatten() else { return false };
        (link.on_tree, link.checks) = (on_tree, checks);
        true
    }
}
