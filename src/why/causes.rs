//! Each drop reason in a sentence, with what mends it.

use super::{Facts, Problem, Talks, links};
use crate::{
    config::{Mode, PortId},
    control::{
        api::{Origin, Role},
        detail::{AuthState, Closed, HostDetail, PortDetail, Sender},
    },
    pipeline::{DropReason, Reason},
};

/// A limit that is in the way is raised this many times.
const MORE: u64 = 4;

/// Why a port drops a sender's frames. A sender that is `made_up` stands for any new host.
pub(super) fn of(
    facts: &Facts,
    id: &PortId,
    reason: DropReason,
    sender: Sender,
    made_up: bool,
    let_pass: bool,
) -> Problem {
    let Some(port) = facts.port(id) else {
        let switch = &id.switch;
        let known = facts.snapshot.ports.iter().filter(|port| port.port.switch == *switch);
        let numbers: Vec<_> = known.map(|port| port.port.number).chain([id.number]).collect();
        return Problem::new(
            id,
            reason.name(),
            format!("{id} is not in the configuration, so it drops everything."),
        )
        .advice("If the switch has this port, name it:")
        .setting(format!("switches: {{{switch}: {{ports: {numbers:?}}}}}"));
    };
    let sender = if made_up { Sender::default() } else { sender };
    let problem = Drop { facts, port, reason, sender }.explain();
    if !let_pass {
        return problem;
    }
    let cause = format!(
        "{id} is monitored, so these frames pass for now. Once it is enforced: {}",
        problem.cause
    );
    Problem { cause, ..problem.at_worst(Talks::Yes) }
}

pub(super) fn closure(id: &PortId, closed: &Closed) -> Option<Problem> {
    Some(match closed {
        Closed::Operator => Problem::new(id, "blocked", format!("An operator has blocked {id}."))
            .advice("To open it again:")
            .command(format!("unblock {id}")),
        Closed::Loop { peer } => {
            let peer = peer.as_ref().map_or("another port".into(), ToString::to_string);
            let cause = format!(
                "{id} is closed, because it makes a loop with {peer} through gear outside the network."
            );
            Problem::new(id, "loop", cause).advice(format!(
                "Pull one of the two cables. {id} opens by itself, and until then its hosts are reached by {peer}."
            ))
        }
        Closed::Penalty { until } => {
            let until = humantime::format_rfc3339_seconds(*until);
            Problem::new(
                id,
                "penalty",
                format!("{id} is blocked until {until}, for sending false discovery frames."),
            )
            .advice("To open it sooner:")
            .command(format!("unblock {id}"))
        }
    })
}

struct Drop<'a> {
    facts: &'a Facts,
    port: &'a PortDetail,
    reason: DropReason,
    sender: Sender,
}

impl Drop<'_> {
    fn explain(&self) -> Problem {
        use DropReason::{Bpdu, Check, Storm};
        use Reason::*;
        let (port, id) = (self.port, &self.port.port);
        let plain = self.because(self.reason.explain());
        match self.reason {
            Check(Blocked) => port.closed.as_ref().and_then(|closed| closure(id, closed)).unwrap_or(plain),
            Check(Vetting) => links::problem_at(self.facts, id).unwrap_or_else(|| {
                self.because("the port is in the cabling plan, so it is kept for a link")
                    .advice("Plug in the planned cable, or take the port out of `links.plan`.")
            }),
            Check(Unconfigured | None) => plain.advice("The switch has not been given this port yet. Ask again."),
            Check(MacSpoof | MacOwned) => self.wrong_mac(),
            Check(ArpSpoof | NdLinkLayer) if port.role == Role::Link => self
                .because("they point an owned address at an unknown MAC, from within a link")
                .advice("Look for a bridge in this link's cable, with a host on it."),
            Check(IpSpoof | ArpSpoof | IpOwned) => self.wrong_ip(),
            Check(Unbound) => self.or_bind(
                self.because("the port is secure, and has neither a lease nor a binding for this host"),
                "Have the host ask for its address by DHCP",
            ),
            Check(PortFull) if port.mode == Mode::MultiHost => self
                .because(&format!("the port already holds its limit of {} addresses", port.limits.addresses))
                .advice("If it really has that many, raise the limit:")
                .port_setting(format!("max_addresses: {}", (MORE * port.limits.addresses).min(65_536))),
            Check(PortFull) => self
                .because("all the port's IPv6 locks are in use")
                .advice("If the host needs more addresses:")
                .command(format!("mode set {id} multi-host")),
            Check(RogueDhcp) => self.needs_trust("dhcp", "a DHCP server or relay"),
            Check(RogueRouter) => self.needs_trust("router", "a router"),
            DropReason::Vlan => self.wrong_vlan(),
            DropReason::Unauthenticated => self.not_let_in(),
            Bpdu => self.needs_trust("bpdu", "a bridge whose spanning tree must cross this network"),
            Check(DhcpClient) if port.mode != Mode::MultiHost => plain
                .advice("A relay agent's port needs `trust: [dhcp]`. If the port has several hosts:")
                .command(format!("mode set {id} multi-host")),
            Check(DhcpClient) => plain.advice("A relay agent's port needs `trust: [dhcp]`."),
            Storm => self
                .because(&format!("the port floods over {} frames a second", port.limits.storm))
                .advice("Look for a loop behind the port. If the traffic is meant, as video is, raise the limit:")
                .port_setting(format!("storm: {}", (MORE * port.limits.storm).min(10_000_000))),
            Check(RateLimit) => plain
                .advice("It sends very many new addresses, DHCP requests or discovery frames. If its hosts are honest, raise the limit:")
                .setting(format!("meters: {{host: {}}}", (MORE * port.limits.reports).min(100_000))),
            Check(ArpSender | NdLinkLayer) => plain.advice(
                "This is how a neighbour cache is poisoned. A cluster or a virtual router that answers for another MAC must be declared under `shared`.",
            ),
            Check(LldpHostPort) => plain
                .advice("A host may be relaying discovery frames. If the port now leads to one of our switches:")
                .command(format!("unlock {id}")),
            Check(LldpToken | SldpToken) => plain.advice("Something on this port forges or repeats discovery frames. No setting admits them."),
            Check(LldpChassis | ReservedDestination) => plain
                .advice("These frames are meant for the switch alone, so the host loses nothing.")
                .at_worst(Talks::Yes),
            Check(Encapsulation) => plain.advice("Have the host send plain Ethernet, without MPLS, MACsec or IP in SNAP."),
            Check(Malformed | NdHidden | MacInvalid | IpInvalid) => plain.advice("No setting admits them. Mend the program that sends them."),
        }
    }

    fn because(&self, why: &str) -> Problem {
        let id = &self.port.port;
        let whose = match (self.sender.mac, self.sender.ip) {
            (Some(mac), Some(ip)) => format!(" from {mac} as {ip}"),
            (Some(mac), None) => format!(" from {mac}"),
            (None, _) => String::new(),
        };
        Problem::new(id, self.reason.name(), format!("{id} drops frames{whose}: {why}."))
    }

    fn other_host(&self, has_it: impl Fn(&HostDetail) -> bool) -> Option<&HostDetail> {
        let others = self.facts.snapshot.hosts.iter().filter(|host| host.port != self.port.port);
        others.into_iter().find(|host| {
            has_it(host) && self.sender.vlan.is_none_or(|vlan| host.vlan == Some(vlan))
        })
    }

    /// Adds the command that binds the sender, where the sender is known.
    fn or_bind(&self, problem: Problem, first: &str) -> Problem {
        let Some(mac) = self.sender.mac else {
            return problem
                .advice(format!("{first}, or give the port its host with `secap bind`."));
        };
        let tagged = self.sender.vlan.filter(|vlan| self.port.vlans.contains(vlan));
        let vlan = tagged.map(|vlan| format!(" --vlan {vlan}")).unwrap_or_default();
        // A binding replaces the host's earlier ones, so those that it keeps are named again.
        let keeps = self.port.ips.iter().filter(|ip| self.port.mac == Some(mac) && ip.is_ipv6());
        let keeps = keeps.chain(self.port.ips.iter().filter(|ip| {
            self.port.mac == Some(mac)
                && ip.is_ipv4()
                && self.sender.ip.is_some_and(|new| new.is_ipv6())
        }));
        let ips: String =
            self.sender.ip.iter().chain(keeps).map(|ip| format!(" --ip {ip}")).collect();
        problem
            .advice(format!("{first}, or bind it:"))
            .command(format!("bind {} --mac {mac}{ips}{vlan}", self.port.port))
    }

    fn wrong_mac(&self) -> Problem {
        let id = &self.port.port;
        let owner = self.other_host(|host| Some(host.mac) == self.sender.mac);
        let locked = self.port.mac.filter(|&mac| Some(mac) != self.sender.mac);
        let lock = locked.map(|mac| format!("the port is locked to {mac}"));
        let owned = owner.map(|host| format!("that MAC belongs to {}", host.port));
        let why: Vec<_> = lock.into_iter().chain(owned).collect();
        if why.is_empty() {
            return self.because("that MAC is the network's own, or is shared among other ports")
                .advice("Give the host another MAC, or add this port to the MAC's entry under `shared`.");
        }
        let problem = self.because(&why.join(", and "));
        let is_static = owner.is_some_and(|host| host.origin == Origin::Static);
        match owner {
            _ if self.port.mode == Mode::Secure || is_static => self.or_bind(problem, "If this host does not belong here, unplug it"),
            Some(owner) => {
                let problem = problem
                    .advice("The frames are forged, unless the host has moved here. If it has:")
                    .command(format!("unlock {}", owner.port));
                if locked.is_some() { problem.command(format!("unlock {id}")) } else { problem }
            }
            None => problem
                .advice(format!("If the port has several hosts, run `secap mode set {id} multi-host`. If this one replaces the old:"))
                .command(format!("unlock {id}")),
        }
    }

    fn wrong_ip(&self) -> Problem {
        let (port, id) = (self.port, &self.port.port);
        let Some(ip) = self.sender.ip else { return self.because(self.reason.explain()) };
        let holder = self.other_host(|host| host.ips.contains(&ip)).map(|host| &host.port);
        let same_family = port.ips.iter().filter(|own| own.is_ipv4() == ip.is_ipv4());
        let own: Vec<_> = same_family.map(ToString::to_string).collect();
        if let Some(holder) = holder {
            let problem = self.because(&format!("{ip} belongs to the host at {holder}"));
            let advice =
                "Give this host another address: it is forging that one, or has it by mistake.";
            return match self.reason {
                DropReason::Check(Reason::IpOwned) => problem
                    .advice(format!("{advice} If the host at {holder} has given it up:"))
                    .command(format!("unlock {holder}")),
                _ => problem.advice(advice),
            };
        }
        if self.reason == DropReason::Check(Reason::IpOwned) {
            return self.because(&format!("{ip} is the network's own, a router's, or shared among other ports"))
                .advice("Give the host another address, or add this port to the address's entry under `shared`.");
        }
        let problem = match own.as_slice() {
            [] => self.because("the port is not bound to that address"),
            own => self.because(&format!("the port is locked to {}", own.join(", "))),
        };
        match port.mode {
            Mode::Open => problem
                .advice("A second address goes in the port's `ips`, and a router's subnets in its `prefixes`. If the host's address has changed:")
                .command(format!("unlock {id}")),
            _ => self.or_bind(problem, "Have the host use the address of its lease"),
        }
    }

    fn wrong_vlan(&self) -> Problem {
        let port = self.port;
        match (self.sender.vlan, port.vlan) {
            (Some(tag), _) if !port.auth.is_empty() => self
                .because(&format!(
                    "they are tagged for VLAN {tag}, and a port with `auth` takes no tags"
                ))
                .advice("Have the host send untagged frames."),
            (Some(tag), native) if !port.vlans.contains(&tag) => {
                let vlans: Vec<_> = port.vlans.iter().copied().chain([tag]).collect();
                // A port that names no VLAN would lose its untagged one by naming a tagged one.
                let native = native.map(|vlan| format!("vlan: {vlan}, ")).unwrap_or_default();
                self.because(&format!(
                    "they are tagged for VLAN {tag}, which the port does not carry tagged"
                ))
                .advice("Have the host send untagged frames. If it should use that tag:")
                .port_setting(format!("{native}vlans: {vlans:?}"))
            }
            (None, None) => {
                let problem = self.because("they are untagged, and the trunk has no native VLAN");
                match port.vlans.first() {
                    Some(first) => problem
                        .advice(
                            "Have the host tag its frames, or name the VLAN that they belong in:",
                        )
                        .port_setting(format!("vlan: {first}")),
                    None => problem.advice("Have the host tag its frames."),
                }
            }
            _ => self
                .because("they have two tags, another kind of tag, or the tag 4095")
                .advice("This is how a host hops between VLANs. No setting admits them."),
        }
    }

    fn not_let_in(&self) -> Problem {
        let (port, id) = (self.port, &self.port.port);
        let session = port.sessions.iter().find(|session| Some(session.mac) == self.sender.mac);
        let who = session
            .and_then(|it| it.identity.as_ref())
            .map(|name| format!(" as {name:?}"))
            .unwrap_or_default();
        let why = session
            .and_then(|it| it.cause.as_ref())
            .map(|cause| format!(" ({cause})"))
            .unwrap_or_default();
        match session.map(|session| session.state) {
            Some(AuthState::Failed) => Problem { kind: "auth_failed".into(), ..self.because(&format!("the host has failed to authenticate{who}{why}")) }
                .advice("Mend its credentials, or its account on the RADIUS server. Then let it try again at once:")
                .command(format!("unlock {id}")),
            Some(_) => self
                .because(&format!("the host is still authenticating{who}{why}"))
                .advice("Ask again in a few seconds. If this lasts, check its supplicant and the RADIUS server."),
            None => {
                let methods: Vec<_> = port.auth.iter().map(|method| method.as_str()).collect();
                self.because(&format!("the port admits a host only once it has passed {}", methods.join(" or ")))
                    .advice("Start the host's supplicant. Under `mab`, any frame from the host starts the check.")
            }
        }
    }

    fn needs_trust(&self, trust: &str, what: &str) -> Problem {
        let all: Vec<_> = self.port.trust.iter().map(String::as_str).chain([trust]).collect();
        self.because(self.reason.explain())
            .advice(format!("If this is {what} of yours, trust its port:"))
            .port_setting(format!("trust: [{}]", all.join(", ")))
    }
}
