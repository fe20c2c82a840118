//! The owners' state, as an operator sees it.

use super::Controller;
use crate::{
    config::Mode,
    control::{
        api::{HostView, PortView, Status, SwitchView},
        net::Net,
    },
};

impl Controller {
    pub(super) fn status(&self) -> Status {
        let Net { env, fabric, ports } = &self.net;
        let switches = env.config.switches.iter().map(|(name, switch)| SwitchView {
            name: name.clone(),
            address: switch.address.clone(),
            state: fabric.state(name),
            ports: ports.of(name).len(),
            problem: fabric.problem(name),
        });
        Status {
            profile: env.defences.profile,
            variance: env.defences.variance_rule,
            switches: switches.collect(),
            links: self.links.table().verified().count(),
            hosts: self.bindings.table().stations().len(),
            settled: fabric.is_idle() && !self.routes.is_stale(),
        }
    }

    pub(super) fn port_views(&self) -> Vec<PortView> {
        let (net, hosts) = (&self.net, self.bindings.table());
        let views = net.ports.all().into_iter().map(|id| PortView {
            role: net.role(&id),
            mode: net.mode(&id),
            up: net.ports.is_up(&id),
            mac: hosts.station_at(&id).filter(|_| net.mode(&id) != Mode::MultiHost),
            ips: hosts.ips_at(&id, |_, _| true),
            drops: net.ports.drops(&id),
            neighbour: net.ports.neighbour(&id),
            port: id,
        });
        views.collect()
    }

    pub(super) fn host_views(&self) -> Vec<HostView> {
        let hosts = self.bindings.table();
        let views = hosts.stations().iter().map(|(&mac, station)| HostView {
            mac,
            port: station.port.clone(),
            ips: hosts.ips_of(mac),
            origin: station.source.origin(),
            name: station.name.clone(),
        });
        let mut views: Vec<_> = views.collect();
        views.sort_by(|one, other| one.port.cmp(&other.port));
        views
    }
}
