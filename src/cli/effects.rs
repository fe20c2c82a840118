//! Whom a change cuts off: the difference between the network before it and after.

use std::collections::{BTreeMap, BTreeSet};

use super::words;
use crate::{
    config::{Mode, PortId, PortSet, SwitchName},
    control::{
        api::{LinkState, Role},
        detail::{HostDetail, Snapshot},
    },
    why,
};

pub struct Effects<'a> {
    pub before: &'a Snapshot,
    pub after: &'a Snapshot,
    /// Whether `after` is only what would be.
    pub rehearsed: bool,
}

impl Effects<'_> {
    /// A line for each. The hosts of `ports` are accounted for even where nothing has changed.
    pub fn lines(&self, ports: &[PortId]) -> Vec<String> {
        [self.losses(), self.closures(), self.links(), self.secured(ports)].concat()
    }

    fn tense<'t>(&self, done: &'t str, rehearsed: &'t str) -> &'t str {
        if self.rehearsed { rehearsed } else { done }
    }

    fn losses(&self) -> Vec<String> {
        let mut kept = BTreeMap::<_, Vec<_>>::new();
        self.after.hosts.iter().for_each(|host| {
            kept.entry((&host.port, host.mac, host.vlan)).or_default().extend(&host.ips)
        });
        let losses = self.before.hosts.iter().filter_map(|host| {
            let kept = kept.get(&(&host.port, host.mac, host.vlan));
            let ips = host.ips.iter().filter(|ip| kept.is_none_or(|kept| !kept.contains(ip)));
            let mac = kept.is_none().then(|| host.mac.to_string());
            let mut lost = words::list(mac.into_iter().chain(ips.map(ToString::to_string)), ", ");
            if let Some(vlan) = host.vlan.filter(|_| !lost.is_empty()) {
                lost += &format!(" in VLAN {vlan}");
            }
            (!lost.is_empty())
                .then(|| format!("{} {} {lost}", host.port, self.tense("has lost", "would lose")))
        });
        losses.collect()
    }

    fn closures(&self) -> Vec<String> {
        let blocked = |snapshot: &Snapshot| -> BTreeSet<PortId> {
            snapshot
                .ports
                .iter()
                .filter(|port| port.role == Role::Blocked)
                .map(|it| it.port.clone())
                .collect()
        };
        let (before, after) = (blocked(self.before), blocked(self.after));
        let changed = self.before.hosts.iter().filter(|host| !host.away).filter_map(|host| {
            let what = match (before.contains(&host.port), after.contains(&host.port)) {
                (false, true) => self.tense("is cut off", "would be cut off"),
                (true, false) => self.tense("can talk again", "could talk again"),
                _ => return None,
            };
            Some(format!("{} {} {what}", host.port, words::host(host)))
        });
        changed.collect()
    }

    fn links(&self) -> Vec<String> {
        let verified = |snapshot: &Snapshot| -> BTreeSet<(PortId, PortId)> {
            let links = snapshot.links.iter().filter(|link| link.state == LinkState::Verified);
            links.map(|link| (link.a.clone(), link.b.clone())).collect()
        };
        let (before, after) = (verified(self.before), verified(self.after));
        let (mut lines, mut parted) = (Vec::new(), BTreeSet::new());
        for (a, b) in before.difference(&after) {
            lines.push(format!("the link {a} - {b} {} out of use", self.tense("is", "would be")));
            let [near, far] = [a, b]
                .map(|end| BTreeSet::from_iter(why::reach(self.after, &end.switch).into_keys()));
            if near != far {
                parted.insert(if near.len() <= far.len() { near } else { far });
            }
        }
        lines.extend(parted.iter().map(|switches: &BTreeSet<SwitchName>| {
            let hosts = self.after.hosts.iter().filter(|host| switches.contains(&host.port.switch));
            format!(
                "that {} {} off from the other switches, with {}",
                self.tense("cuts", "would cut"),
                words::list(switches, ", "),
                words::count(hosts.count(), "known host", "known hosts")
            )
        }));
        lines
    }

    /// Who can talk on the secure ports among `ports`, and who cannot yet.
    fn secured(&self, ports: &[PortId]) -> Vec<String> {
        let secure = self.after.ports.iter().filter(|port| {
            ports.contains(&port.port)
                && port.mode == Mode::Secure
                && port.role == Role::Edge
                && !port.monitored
        });
        let (mut lines, mut empty) = (Vec::new(), Vec::new());
        let needs = format!("{} a DHCP lease or `secap bind`", self.tense("needs", "would need"));
        for port in secure {
            let hosts: Vec<&HostDetail> =
                self.after.hosts.iter().filter(|host| host.port == port.port).collect();
            if hosts.is_empty() {
                empty.push(&port.port);
            }
            lines.extend(hosts.into_iter().map(|host| {
                let what = match host.ips.iter().any(|ip| ip.is_ipv4()) {
                    true => self.tense("keeps talking", "would keep talking").into(),
                    false => format!("has no IPv4 address bound, and {needs}"),
                };
                format!("{} {} {what}", port.port, words::host(host))
            }));
        }
        lines.extend(
            PortSet::gather(empty)
                .iter()
                .map(|set| format!("{set}: no host is bound, so any that is there {needs}")),
        );
        lines
    }
}
