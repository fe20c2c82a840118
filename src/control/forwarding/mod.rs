//! Shortest paths to each host, and one tree for floods, over verified links only.

mod paths;
mod tree;

use std::collections::BTreeSet;

pub use paths::Paths;
pub use tree::Tree;

use super::{
    Controller,
    api::{LinkState, Role},
    links::LinkId,
    timers::Timer,
};
use crate::{
    config::SwitchName,
    pipeline::{
        CONTROLLER_MAC, Entry,
        tables::{self, Place},
    },
    wire::MacAddr,
};

/// A verified link, as forwarding sees it.
pub struct Cable {
    id: LinkId,
    /// With fewer than both, it may still work, so it is a last resort.
    ends_in_touch: usize,
    on_tree: bool,
}

impl Controller {
    pub(super) fn program_forwarding(&mut self) {
        if self.sessions.gathering || !self.stale.topology {
            return;
        }
        if let Some(later) = self.stale.next_pass.filter(|&at| self.now < at) {
            return self.timers.advance(Timer::Topology, later);
        }
        self.stale.topology = false;
        self.stale.next_pass = Some(self.after(self.pause_between_passes()));
        let in_touch = |name| self.switches.get(name).is_some_and(|switch| switch.has_been_read());
        let verified = self.links.iter().filter(|(_, link)| link.state == LinkState::Verified);
        let cables: Vec<_> = verified
            .map(|(id, link)| Cable {
                id: id.clone(),
                ends_in_touch: id.ends().iter().filter(|end| in_touch(&end.switch)).count(),
                on_tree: link.on_tree,
            })
            .collect();
        self.paths.set_cables(self.switches.keys(), &cables);

        let tree = self.tree.span(&self.paths, &cables);
        for (cable, on_tree) in cables.iter().zip(tree).filter(|(cable, on)| cable.on_tree != *on) {
            if let Some(link) = self.touch_link(&cable.id) {
                link.on_tree = on_tree;
            }
        }

        let stations = self.hosts.stations().iter();
        let mut homes: Vec<_> = stations.map(|(mac, at)| (at.port.switch.clone(), *mac)).collect();
        homes.sort();
        self.paths.keep_only(&homes.iter().map(|(home, _)| home).collect::<BTreeSet<_>>());
        for group in homes.chunk_by(|one, other| one.0 == other.0) {
            for name in self.paths.plan(&group[0].0) {
                let routes: Vec<_> = group.iter().map(|&(_, mac)| self.route(mac, &name)).collect();
                self.intend(&name, routes);
            }
        }
    }

    /// Says whether the tree can now take a link that had to wait.
    pub(super) fn retire_links(&mut self) -> bool {
        let is_settled = |name: &SwitchName| {
            self.switches.get(name).is_none_or(|switch| switch.is_connected())
                && !self.sessions.unsettled.contains(name)
        };
        let grows = self.tree.retire(|id| id.ends().iter().any(|end| is_settled(&end.switch)));
        self.stale.topology |= grows;
        grows
    }

    pub(super) fn plan_paths_to(&mut self, home: &SwitchName) {
        if !self.paths.is_planned(home) {
            self.paths.plan(home);
        }
    }

    pub(super) fn route(&self, mac: MacAddr, from: &SwitchName) -> Entry {
        let out = match self.hosts.station(mac).map(|station| &station.port) {
            None => (mac == CONTROLLER_MAC).then_some(Place::Elsewhere),
            Some(home) if home.switch != *from => {
                Some(self.paths.next_hop(from, &home.switch).map_or(Place::Elsewhere, Place::Port))
            }
            Some(home) if self.role(home) == Role::Edge => Some(Place::Port(home.number)),
            Some(_) => Some(Place::Elsewhere),
        };
        tables::route(mac, out)
    }

    pub(super) fn program_flood(&mut self, name: &SwitchName) {
        let ports = self.ports_of(name).into_iter();
        let copies = ports.filter_map(|id| Some((id.number, self.ports.get(&id)?.floods?)));
        let group = tables::flood_group(copies);
        self.intend(name, [group]);
    }
}
