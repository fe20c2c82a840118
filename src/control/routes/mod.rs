//! Shortest paths to each host, and one tree for floods. Both are a function of the verified links
//! and the bindings.

mod paths;
#[cfg(test)]
mod tests;
mod tree;

use std::{collections::BTreeSet, time::SystemTime};

use self::{paths::Paths, tree::Tree};
use crate::{
    config::{PortId, SwitchName},
    control::{
        api::Role,
        bindings::{Bindings, Mac},
        links::{LinkId, Table as Links},
        monitor::Monitor,
        net::Net,
    },
    pipeline::{
        CONTROLLER_MAC, Entry,
        tables::{Place, scoped},
    },
};

#[derive(Default)]
pub struct Routes {
    paths: Paths,
    tree: Tree,
    /// Whether the links have changed since the paths and the tree were worked out.
    stale: bool,
    /// When they may next be.
    next_pass: Option<SystemTime>,
}

/// Where hosts are: by their bindings, or by what monitored ports have let pass.
#[derive(Clone, Copy)]
pub struct Hosts<'a> {
    pub bindings: &'a Bindings,
    pub monitor: &'a Monitor,
}

impl<'a> Hosts<'a> {
    /// `None` has its frames flooded. That also reaches a MAC that is in use at two ports.
    fn port_of(self, mac: Mac) -> Option<&'a PortId> {
        match (self.bindings.table().station(mac), self.monitor.stray_port(mac)) {
            (Some(station), Some(stray)) if station.port != *stray => None,
            (station, stray) => station.map(|station| &station.port).or(stray),
        }
    }
}

/// A verified link, as forwarding sees it.
struct Cable {
    id: LinkId,
    /// With fewer than both, it may still work, so it is a last resort.
    ends_in_touch: usize,
    on_tree: bool,
}

impl Routes {
    pub fn mark_stale(&mut self) {
        self.stale = true;
    }

    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// Starts from the switches as an earlier controller left them, which may be halfway through
    /// a change. The next pass comes at once, or they would lose their routes until then.
    pub fn take_over(&mut self, links: &Links) {
        self.tree.doubt(links.ids().cloned());
        (self.stale, self.next_pass) = (true, None);
    }

    pub fn deadline(&self, net: &Net) -> Option<SystemTime> {
        self.next_pass.filter(|&at| self.stale && !net.fabric.is_gathering() && net.env.now < at)
    }

    /// Works out the paths and the tree again, if that is due. Returns the links that join the
    /// tree or leave it.
    pub fn recompute(&mut self, net: &mut Net, links: &Links, hosts: Hosts) -> Vec<(LinkId, bool)> {
        if !self.stale || net.fabric.is_gathering() || self.deadline(net).is_some() {
            return Vec::new();
        }
        self.stale = false;
        self.next_pass = Some(net.env.after(links.pause_between_passes()));
        let cables = links.verified().map(|(id, on_tree)| {
            let in_touch =
                id.ends().into_iter().filter(|end| net.fabric.has_been_read(&end.switch));
            Cable { id: id.clone(), ends_in_touch: in_touch.count(), on_tree }
        });
        let cables: Vec<_> = cables.collect();
        self.paths.set_cables(net.env.config.switches.keys(), &cables);

        let macs = hosts.bindings.table().stations().keys().copied().chain(hosts.monitor.strays());
        let mut homes: Vec<_> =
            macs.filter_map(|mac| Some((&hosts.port_of(mac)?.switch, mac))).collect();
        homes.sort();
        self.paths.keep_only(&homes.iter().map(|&(home, _)| home).collect::<BTreeSet<_>>());
        for group in homes.chunk_by(|one, other| one.0 == other.0) {
            for name in self.paths.plan(group[0].0) {
                let routes = group.iter().map(|&(_, mac)| self.route(net, hosts, mac, &name));
                net.fabric.intend(&name, routes.collect::<Vec<_>>());
            }
        }

        let tree = self.tree.span(&self.paths, &cables);
        let changes = cables.into_iter().zip(tree).filter(|(cable, on)| cable.on_tree != *on);
        changes.map(|(cable, on_tree)| (cable.id, on_tree)).collect()
    }

    /// Derives every switch's route to these MACs, and lets the floods of strays leave by any port.
    pub fn reroute(&mut self, net: &mut Net, hosts: Hosts, macs: BTreeSet<Mac>) {
        for mac in macs {
            let home = hosts.port_of(mac).map(|port| &port.switch);
            let is_stray = hosts.monitor.stray_port(mac).is_some();
            if let Some(home) = home.filter(|home| !self.paths.is_planned(home)) {
                self.paths.plan(home);
            }
            for name in net.fabric.names() {
                let route = self.route(net, hosts, mac, &name);
                net.fabric.intend(&name, [route, scoped::announced(mac, is_stray)]);
            }
        }
    }

    /// Forgets the links that have left the tree in the switches too. Says whether the tree can now
    /// take a link that had to wait.
    pub fn retire_links(&mut self, net: &Net) -> bool {
        let is_settled = |name: &SwitchName| {
            net.fabric.is_settled(name) || !net.env.config.switches.contains_key(name)
        };
        let grows = self.tree.retire(|id| id.ends().iter().any(|end| is_settled(&end.switch)));
        self.stale |= grows;
        grows
    }

    fn route(&self, net: &Net, hosts: Hosts, mac: Mac, from: &SwitchName) -> Entry {
        let out = match hosts.port_of(mac) {
            None => {
                // Nor are the frames for a host that is away flooded to all the others.
                let is_kept = hosts.bindings.table().reservations().contains_key(&mac);
                (*mac == CONTROLLER_MAC || is_kept).then_some(Place::Elsewhere)
            }
            Some(home) if home.switch != *from => {
                Some(self.paths.next_hop(from, &home.switch).map_or(Place::Elsewhere, Place::Port))
            }
            Some(home) if net.role(home) == Role::Edge && net.ports.admits(&net.env, home, mac) => {
                Some(Place::Port(home.number))
            }
            Some(_) => Some(Place::Elsewhere),
        };
        scoped::route(mac, out)
    }
}
