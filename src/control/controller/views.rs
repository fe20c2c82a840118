//! The owners' state, as an operator sees it.

use std::net::IpAddr;

use super::Controller;
use crate::{
    config::{Mode, PortId},
    control::{
        api::{HostView, LinkView, PortView, Role, Status, SwitchView},
        bindings::{Mac, Station},
        detail::{Closed, HostDetail, Limits, LinkDetail, PortDetail, Snapshot},
        net::Net,
    },
    wire::Vlan,
};

fn number(vlan: Vlan) -> Option<u16> {
    vlan.named().map(Vlan::number)
}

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
            vlan: env.vlans.untagged(id).filter(|_| view.role != Role::Link).and_then(number),
            vlans: env
                .vlans
                .tagged(id)
                .filter(|_| view.role != Role::Link)
                .map(Vlan::number)
                .collect(),
            auth: env.edge.methods(id).to_vec(),
            sessions: self.auth.views(&self.net, id),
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
        let hosts = self.bindings.table();
        let present = hosts.stations().iter().map(|(&mac, station)| {
            self.host_detail(mac, station, hosts.ips_of(mac).iter().map(|ip| **ip).collect())
        });
        let away = hosts.reservations().iter().map(|(&mac, kept)| HostDetail {
            away: true,
            ..self.host_detail(mac, &kept.station, kept.addresses.keys().copied().collect())
        });
        let mut details: Vec<_> = present.chain(away).collect();
        details.sort_by(|one, other| (&one.port, one.vlan).cmp(&(&other.port, other.vlan)));
        details
    }

    fn host_detail(&self, mac: Mac, station: &Station, ips: Vec<IpAddr>) -> HostDetail {
        let Station { port, source, name, owners, .. } = station.clone();
        HostDetail {
            vlan: number(mac.vlan),
            identity: owners.last().cloned(),
            away: false,
            description: self.net.env.edge.description(&port),
            view: HostView { mac: *mac, port, ips, origin: source.origin(), name },
        }
    }

    pub(super) fn port_views(&self) -> Vec<PortView> {
        let (net, hosts) = (&self.net, self.bindings.table());
        let views = net.ports.all().into_iter().map(|id| PortView {
            role: net.role(&id),
            mode: net.mode(&id),
            up: net.ports.is_up(&id),
            mac: (net.mode(&id) != Mode::MultiHost)
                .then(|| hosts.station_at(&id).map(|mac| *mac))
                .flatten(),
            ips: hosts.ips_at(&id, |_, _| true).iter().map(|ip| **ip).collect(),
            drops: net.ports.drops(&id),
            neighbour: net.ports.neighbour(&id),
            port: id,
        });
        views.collect()
    }

    pub(super) fn host_views(&self) -> Vec<HostView> {
        self.host_details().into_iter().filter(|host| !host.away).map(|host| host.view).collect()
    }
}
