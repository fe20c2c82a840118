//! The hosts that are in: on what terms, and until when. Sessions are stored.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use super::{Auth, Host, Timer, attempts::Event};
use crate::{
    config::{Method, Mode, PortId, RadiusConfig},
    control::{
        api::{Refusal, Severity},
        bindings::{Bindings, Mac},
        env::Env,
        net::Net,
        ports::Admission,
    },
    wire::{
        Vlan,
        radius::{self, Packet},
    },
};

const SESSION_RECORD: &str = "session";
/// How soon a session that no server could judge is put to one again.
const RETRY: Duration = Duration::from_secs(30);
/// The Termination-Action that asks for re-authentication (RFC 3580 3.19).
const REAUTHENTICATE: u32 = 1;
/// The addresses that the server may give one host.
const MOST_ADDRESSES: usize = 8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    /// `None` if no server has judged it, as far as we know.
    pub method: Option<Method>,
    pub identity: Option<String>,
    /// The server's choice. Without one, the port's own VLAN.
    vlan: Option<Vlan>,
    ips: Vec<IpAddr>,
    #[serde(with = "humantime_serde")]
    due: SystemTime,
    /// Whether it ends when it is due. If not, it lasts while the host proves itself again.
    ends: bool,
}

fn sized<const N: usize>(value: &[u8], name: &str) -> Result<[u8; N], String> {
    value.try_into().map_err(|_| format!("the server's {name} is not {N} bytes long"))
}

/// By number or by name, after the tag of RFC 2868 3.6 if it has one.
fn assigned_vlan(env: &Env, value: &[u8]) -> Result<Vlan, String> {
    let text =
        String::from_utf8_lossy(&value[value.first().map_or(0, |&it| usize::from(it < 0x20))..]);
    let named = env.vlans.iter().find(|(_, it)| it.name.as_deref() == Some(&text));
    match named.map_or_else(|| text.parse(), |(vlan, _)| Ok(vlan)) {
        Ok(vlan) if env.vlans.contains(vlan) => Ok(vlan),
        Ok(vlan) => Err(format!("the server names VLAN {vlan}, which is not listed under `vlans`")),
        Err(error) => Err(format!("the server's Tunnel-Private-Group-ID {error}")),
    }
}

impl Session {
    /// On the terms of an Access-Accept. `name` is the one that the supplicant gave.
    pub fn accepted(
        env: &Env,
        config: &RadiusConfig,
        method: Method,
        name: Option<&[u8]>,
        accept: &Packet,
    ) -> Result<Self, String> {
        let number = |kind, name| {
            accept.value(kind).map(|it| sized(it, name).map(u32::from_be_bytes)).transpose()
        };
        let timeout = number(radius::SESSION_TIMEOUT, "Session-Timeout")?.filter(|&it| it > 0);
        let action = number(radius::TERMINATION_ACTION, "Termination-Action")?;
        // The last two addresses leave the choice to the host or to us (RFC 2865 5.8).
        let ipv4 =
            number(radius::FRAMED_IP_ADDRESS, "Framed-IP-Address")?.filter(|&it| it < u32::MAX - 1);
        let ipv6 = accept.values(radius::FRAMED_IPV6_ADDRESS).take(MOST_ADDRESSES);
        let ipv6 = ipv6.map(|it| {
            sized::<16>(it, "Framed-IPv6-Address").map(|it| IpAddr::from(it).to_canonical())
        });
        let ips = ipv4.map(|it| Ok(Ipv4Addr::from_bits(it).into())).into_iter().chain(ipv6);
        let vlan = accept.value(radius::TUNNEL_PRIVATE_GROUP_ID).map(|it| assigned_vlan(env, it));
        // In a tunnelled method only the server has seen the true name.
        let identity = accept.value(radius::USER_NAME).or(name).filter(|_| method == Method::Dot1x);
        Ok(Self {
            method: Some(method),
            identity: identity.map(|name| String::from_utf8_lossy(name).into()),
            vlan: vlan.transpose()?,
            ips: ips.collect::<Result<_, _>>()?,
            due: env
                .after(timeout.map_or(config.reauthenticate, |it| Duration::from_secs(it.into()))),
            ends: timeout.is_some() && action != Some(REAUTHENTICATE),
        })
    }

    /// One that is soon put to a server.
    pub fn unproven(env: &Env, vlan: Option<Vlan>) -> Self {
        Self {
            method: None,
            identity: None,
            vlan,
            ips: Vec::new(),
            due: env.after(RETRY),
            ends: false,
        }
    }

    /// `None` if the configuration no longer allows the session.
    fn admission(&self, net: &Net, id: &PortId) -> Option<Admission> {
        let (methods, vlans) = (net.env.edge.methods(id), &net.env.vlans);
        let has_method = self.method.map_or(!methods.is_empty(), |it| methods.contains(&it));
        let vlan = self.vlan.or(vlans.untagged(id)).filter(|&it| vlans.contains(it))?;
        let admission = Admission { vlan, identity: self.identity.clone(), ips: self.ips.clone() };
        (has_method && net.ports.contains(id)).then_some(admission)
    }
}

impl Auth {
    pub fn restore(&mut self, net: &mut Net) -> Result<(), Refusal> {
        for (host, session) in net.env.store.read::<Host, Session>(SESSION_RECORD)? {
            net.ports.admit(&host.port, host.mac, session.admission(net, &host.port));
            self.put_session(net, &host, Some(session));
        }
        Ok(())
    }

    /// Holds the sessions to the configuration. One that has no VLAN of its own follows its port's.
    pub fn configure(&mut self, net: &mut Net, bindings: &mut Bindings) {
        for (host, session) in self.sessions.clone() {
            match session.admission(net, &host.port) {
                Some(admission) => _ = net.ports.admit(&host.port, host.mac, Some(admission)),
                // Its binding stays, as any host's would.
                None if !net.env.edge.authenticates(&host.port) => {
                    net.ports.admit(&host.port, host.mac, None);
                    self.put_session(net, &host, None);
                }
                None => self.end_session(net, bindings, &host, "the configuration has changed"),
            }
        }
        for id in net.ports.all() {
            self.fit_mode(net, bindings, &id);
            self.forget_attempts(&id);
            self.invite(net, &id);
        }
    }

    /// A port that is left with one host keeps the session of the one that it is locked to.
    pub fn fit_mode(&mut self, net: &mut Net, bindings: &mut Bindings, id: &PortId) {
        let lock = bindings.table().station_at(id).map(|mac| *mac);
        let mut hosts: Vec<_> =
            self.sessions.range(Host::all_at(id)).map(|(it, _)| it.clone()).collect();
        hosts.sort_by_key(|host| Some(host.mac) != lock);
        if net.mode(id) != Mode::MultiHost {
            for host in hosts.iter().skip(1) {
                self.end_session(net, bindings, host, "the port now takes one host");
            }
        }
    }

    /// Takes on the hosts that another controller has authorised at a port, and no others.
    pub fn inherit(&mut self, net: &mut Net, bindings: &mut Bindings, id: &PortId, macs: &[Mac]) {
        let known = self.sessions.range(Host::all_at(id)).map(|(host, _)| host.clone());
        for host in known.filter(|it| macs.iter().all(|mac| **mac != it.mac)).collect::<Vec<_>>() {
            self.end_session(net, bindings, &host, "another controller has ended it");
        }
        for mac in macs {
            let (host, session) =
                (Host::new(id, **mac), Session::unproven(&net.env, mac.vlan.named()));
            let admission = session.admission(net, id);
            if admission.is_some()
                && net.ports.admission(id, **mac).is_none_or(|it| it.vlan != mac.vlan)
            {
                net.ports.admit(id, **mac, admission);
                self.put_session(net, &host, Some(session));
            }
        }
    }

    /// Lets a host in, or renews its session, unless the bindings object.
    pub(super) fn begin_session(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        host: &Host,
        session: Session,
    ) -> Result<(), String> {
        let id = &host.port;
        let admission = session.admission(net, id).ok_or("the port no longer takes that method")?;
        let (mac, is_single) = (admission.vlan.with(host.mac), net.mode(id) != Mode::MultiHost);
        let others = self.sessions.range(Host::all_at(id)).filter(|(other, _)| *other != host);
        if !is_single && others.count() >= net.max_addresses(id) {
            return Err("the port has as many hosts as it may".into());
        }
        let old = net.ports.admit(id, host.mac, Some(admission.clone()));
        if let Err(conflict) = bindings.host_authorised(net, id, mac) {
            net.ports.admit(id, host.mac, old);
            return Err(format!("the server accepts it, but {conflict}"));
        }

        let why_it_ends = |other: &Host, its: &Session| match other.port == *id {
            true if is_single && other != host => Some("another host has taken the port".into()),
            false
                if other.mac == host.mac
                    && its.identity.is_some()
                    && its.identity == session.identity =>
            {
                Some(format!("it has moved to {id}"))
            }
            _ => None,
        };
        let ended =
            self.sessions.iter().filter_map(|(it, its)| Some((it.clone(), why_it_ends(it, its)?)));
        for (other, why) in ended.collect::<Vec<(Host, String)>>() {
            self.abandon(&other);
            self.end_session(net, bindings, &other, &why);
        }
        if old != Some(admission)
            || self.sessions.get(host).is_none_or(|it| it.method != session.method)
        {
            let (severity, how) = match (session.method, &session.identity) {
                (_, Some(identity)) => (Severity::Info, format!("as {identity:?}")),
                (Some(_), None) => (Severity::Info, "by its MAC".into()),
                (None, None) => {
                    (Severity::Warning, "unchecked, as no RADIUS server answers".into())
                }
            };
            net.env.tell(severity, "authorised", id, format!("{mac} is let in {how}"));
            bindings.port_changed_vlans(net, id);
        }
        self.put_session(net, host, Some(session));
        Ok(())
    }

    pub(super) fn end_session(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        host: &Host,
        why: &str,
    ) {
        if !self.sessions.contains_key(host) {
            return;
        }
        self.put_session(net, host, None);
        if let Some(admission) = net.ports.admit(&host.port, host.mac, None) {
            bindings.session_ended(net, &host.port, admission.vlan.with(host.mac));
            net.revoke_locks(&host.port);
        }
        let message = format!("{} is no longer authorised: {why}", host.mac);
        net.env.tell(Severity::Info, "session_ended", &host.port, message);
    }

    pub(super) fn session_due(&mut self, net: &mut Net, bindings: &mut Bindings, host: &Host) {
        // Any verdict replaces this timer.
        self.timers.set(Timer::Session(host.clone()), net.env.after(RETRY));
        if !net.fabric.is_ready(&host.port.switch) {
            return;
        }
        let ends = self.sessions.get(host).is_some_and(|session| session.ends);
        self.step(net, bindings, host, Event::Due);
        if ends {
            self.end_session(net, bindings, host, "its time is up");
        }
    }

    fn put_session(&mut self, net: &mut Net, host: &Host, session: Option<Session>) {
        net.env.store.save(SESSION_RECORD, host, session.as_ref());
        match session {
            Some(session) => {
                self.timers.set(Timer::Session(host.clone()), session.due);
                self.sessions.insert(host.clone(), session);
            }
            None => {
                self.timers.cancel(&Timer::Session(host.clone()));
                self.sessions.remove(host);
            }
        }
    }
}
