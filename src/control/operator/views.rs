//! The controller's state, as an operator sees it.

use crate::{
    config::Mode,
    control::{
        Controller,
        api::{HostView, LinkState, LinkView, PortView, Status, SwitchView},
    },
};

impl Controller {
    pub(super) fn status(&self) -> Status {
        let switches = self.switches.iter().map(|(name, switch)| SwitchView {
            name: name.clone(),
            address: self
                .config
                .switches
                .get(name)
                .map(|it| it.address.clone())
                .unwrap_or_default(),
            state: switch.state,
            ports: self.ports_of(name).len(),
            problem: switch.problem.clone(),
        });
        Status {
            profile: self.defences.profile,
            variance: self.defences.variance_rule,
            switches: switches.collect(),
            links: self.links.values().filter(|link| link.state == LinkState::Verified).count(),
            hosts: self.hosts.stations().len(),
            settled: self.sessions.unsettled.is_empty()
                && self.barriers.is_empty()
                && !self.stale.topology,
        }
    }

    pub(super) fn port_views(&self) -> Vec<PortView> {
        let views = self.ports.iter().map(|(id, port)| PortView {
            port: id.clone(),
            role: self.role(id),
            mode: self.mode(id),
            up: port.up,
            mac: self.hosts.station_at(id).filter(|_| self.mode(id) != Mode::MultiHost),
            ips: self.hosts.ips_at(id, |_, _| true),
            drops: port
                .drops
                .iter()
                .map(|(reason, &count)| (reason.name().into(), count))
                .collect(),
            neighbour: port.neighbour.clone(),
        });
        views.collect()
    }

    pub(super) fn link_views(&self) -> Vec<LinkView> {
        let views = self.links.iter().map(|(id, link)| {
            let [a, b] = id.ends().map(Clone::clone);
            LinkView { a, b, state: link.state, checks: link.checks.clone() }
        });
        views.collect()
    }

    pub(super) fn host_views(&self) -> Vec<HostView> {
        let views = self.hosts.stations().iter().map(|(&mac, station)| HostView {
            mac,
            port: station.port.clone(),
            ips: self.hosts.ips_of(mac),
            origin: station.source.origin(),
            name: station.name.clone(),
        });
        let mut views: Vec<_> = views.collect();
        views.sort_by(|one, other| one.port.cmp(&other.port));
        views
    }
}
