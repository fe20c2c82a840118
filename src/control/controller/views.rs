//! The owners' state, as an operator sees it.

use super::Controller;
use crate::{
    config::{Mode, PortId},
    control::{
        api::{HostView, LinkView, PortView, Role, Status, SwitchView},
        detail::{Closed, HostDetail, Limits, LinkDetail, PortDetail, Snapshot},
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

    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot {
            time: self.net.env.now,
            ports: self.port_views().into_iter().map(|view| self.port_detail(view)).collect(),
            links: self
                .links
                .table()
                .views()
                .into_iter()
                .map(|view| self.link_detail(view))
                .collect(),
            hosts: self.host_details(),
        }
    }

    fn link_detail(&self, view: LinkView) -> LinkDetail {
        let links = self.links.table();
        LinkDetail { waiting: links.is_waiting(&view.a), suspects: links.suspects(&view.a), view }
    }

    fn port_detail(&self, mut view: PortView) -> PortDetail {
        let (env, id) = (&self.net.env, &view.port.clone());
        let cleared_drops = self.queries.cleared(id);
        view.drops.retain(|reason, count| {
            *count = count.saturating_sub(cleared_drops.get(reason).copied().unwrap_or(0));
            *count > 0
        });
        let trust = env.config.ports.get(id).into_iter().flat_map(|port| &port.trust);
        let bpdu = env.edge.ports.get(id).filter(|port| port.bpdu).map(|_| "bpdu".into());
        let addresses = env.config.ports.get(id).and_then(|port| port.max_addresses);
        PortDetail {
            description: env.edge.description(id),
            monitored: !env.edge.enforces(id),
            group: env.edge.group_of(id).map(Into::into),
            trust: trust.map(ToString::to_string).chain(bpdu).collect(),
            limits: Limits {
                addresses: addresses.unwrap_or(env.config.hosts.max_addresses) as u64,
                storm: env.edge.storm_limit(id).into(),
                reports: env.config.meters.host.into(),
            },
            had_host: self.net.ports.is_barred_from_links(env, id),
            closed: (view.role == Role::Blocked).then(|| self.closure(id)),
            recent_drops: env.events.recent_drops(id),
            cleared_drops,
            view,
        }
    }

    fn closure(&self, id: &PortId) -> Closed {
        match self.net.ports.penalised_until(&self.net.env, id) {
            _ if self.net.ports.is_blocked(id) => Closed::Operator,
            Some(until) => Closed::Penalty { until },
            None => Closed::Loop { peer: self.loops.peer_of(id) },
        }
    }

    fn host_details(&self) -> Vec<HostDetail> {
        let details = self.host_views().into_iter().map(|view| HostDetail {
            description: self.net.env.edge.description(&view.port),
            view,
        });
        details.collect()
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
