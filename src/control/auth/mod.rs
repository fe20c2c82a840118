//! Port authentication: IEEE 802.1X and MAC authentication. The controller is the authenticator.
//! It carries EAP between a supplicant and a RADIUS server, and runs no EAP method itself.

mod attempts;
mod servers;
mod sessions;

use std::{
    collections::BTreeMap,
    fmt,
    ops::RangeInclusive,
    str::FromStr,
    time::{Duration, SystemTime},
};

pub use self::servers::Datagram;
use self::{
    attempts::{Attempt, Event},
    servers::Servers,
    sessions::Session,
};
use crate::{
    config::{Method, PortId},
    control::{
        api::{Role, Severity},
        bindings::Bindings,
        bucket::Bucket,
        detail::{AuthState, HostAuth},
        net::Net,
        timers::Timers,
    },
    pipeline::CONTROLLER_MAC,
    wire::{
        Ethernet, MacAddr,
        eapol::{self, Code, Eap, Eapol},
    },
};

/// How often a port that has no session asks whether there is a supplicant.
const INVITATIONS: Duration = Duration::from_secs(30);

/// A MAC at a port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host {
    port: PortId,
    mac: MacAddr,
}

impl Host {
    fn new(port: &PortId, mac: MacAddr) -> Self {
        Self { port: port.clone(), mac }
    }

    fn all_at(port: &PortId) -> RangeInclusive<Self> {
        Self::new(port, MacAddr::ZERO)..=Self::new(port, MacAddr::BROADCAST)
    }

    fn frame(&self, eap: Eap) -> Vec<u8> {
        Eapol::Eap(eap).emit(&Ethernet::new(CONTROLLER_MAC, self.mac))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}", self.port, self.mac)
    }
}

impl FromStr for Host {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (port, mac) = text.split_once(' ').unwrap_or((text, ""));
        Ok(Self { port: port.parse()?, mac: mac.parse()? })
    }
}

#[derive(Default)]
pub struct Auth {
    sessions: BTreeMap<Host, Session>,
    /// A host that has a session is here too, while it proves itself again.
    attempts: BTreeMap<Host, Attempt>,
    /// The attempts that each port may still begin.
    allowances: BTreeMap<PortId, Bucket>,
    /// The ID of each port's last request to any supplicant that may be there.
    invitations: BTreeMap<PortId, u8>,
    last_id: u8,
    servers: Servers,
    timers: Timers<Timer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Attempt(Host),
    Session(Host),
    Invitation(PortId),
}

impl Auth {
    /// Takes an EAPOL frame. Says whether it was one.
    pub fn take_frame(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        id: &PortId,
        frame: &[u8],
    ) -> bool {
        let Some((header, eapol::TYPE, payload)) = Ethernet::parse(frame) else { return false };
        let host = Host::new(id, header.src);
        match Eapol::parse(payload) {
            Ok(Eapol::Start) => self.step(net, bindings, &host, Event::Start),
            Ok(Eapol::Logoff) => {
                self.abandon(&host);
                self.end_session(net, bindings, &host, "it logged off");
            }
            Ok(Eapol::Eap(eap)) if eap.code == Code::Response => {
                self.step(net, bindings, &host, Event::Response(eap));
            }
            Ok(_) => {}
            Err(cause) => {
                let message = format!("ignored EAPOL from {}: {cause}", header.src);
                net.env.tell(Severity::Warning, "eapol_malformed", id, message);
            }
        }
        true
    }

    /// The port has dropped a frame from a host that is not authorised.
    pub fn host_seen(&mut self, net: &mut Net, bindings: &mut Bindings, id: &PortId, mac: MacAddr) {
        let host = Host::new(id, mac);
        // The report may be older than the session.
        if !self.sessions.contains_key(&host) {
            self.step(net, bindings, &host, Event::Seen);
        }
    }

    pub fn server_answered(&mut self, net: &mut Net, bindings: &mut Bindings, reply: &Datagram) {
        if let Some((host, packet)) = self.servers.take_reply(&mut net.env, reply) {
            self.step(net, bindings, &host, Event::Reply(reply.server.clone(), packet));
        }
    }

    /// Asks any supplicant on a port that has no session for its name, now and from time to time.
    pub fn invite(&mut self, net: &mut Net, id: &PortId) {
        if !net.env.edge.methods(id).contains(&Method::Dot1x) || !net.ports.contains(id) {
            self.invitations.remove(id);
            return;
        }
        self.timers.set(Timer::Invitation(id.clone()), net.env.after(INVITATIONS));
        let is_idle = self.sessions.range(Host::all_at(id)).next().is_none()
            && self.attempts.range(Host::all_at(id)).all(|(_, attempt)| attempt.is_over());
        if is_idle && net.role(id) == Role::Edge && net.ports.is_up(id) != Some(false) {
            let request = self.identity_request();
            self.invitations.insert(id.clone(), request.id);
            net.fabric.send(id, Host::new(id, eapol::GROUP).frame(request));
        }
    }

    fn identity_request(&mut self) -> Eap {
        self.last_id = self.last_id.wrapping_add(1);
        Eap::new(Code::Request, self.last_id, &[eapol::IDENTITY])
    }

    /// Ends a port's sessions. Whoever is there must authenticate afresh.
    pub fn close_port(&mut self, net: &mut Net, bindings: &mut Bindings, id: &PortId, why: &str) {
        self.forget_attempts(id);
        let hosts: Vec<_> =
            self.sessions.range(Host::all_at(id)).map(|(it, _)| it.clone()).collect();
        hosts.iter().for_each(|host| self.end_session(net, bindings, host, why));
    }

    /// Lets a port's hosts try again at once. Those that are in stay in, and own their MACs anew.
    pub fn unlock(&mut self, net: &mut Net, bindings: &mut Bindings, id: &PortId) {
        self.forget_attempts(id);
        self.invite(net, id);
        for (host, _) in self.sessions.range(Host::all_at(id)) {
            if let Some(mac) = net.ports.admission(id, host.mac).map(|it| it.vlan.with(host.mac)) {
                // If another port has it by now, the host's frames are dropped, and say so.
                let _refused = bindings.host_authorised(net, id, mac);
            }
        }
    }

    /// The port's allowance stays, or flapping would renew it.
    fn forget_attempts(&mut self, id: &PortId) {
        let hosts: Vec<_> =
            self.attempts.range(Host::all_at(id)).map(|(it, _)| it.clone()).collect();
        hosts.iter().for_each(|host| self.abandon(host));
    }

    fn abandon(&mut self, host: &Host) {
        self.attempts.remove(host);
        self.timers.cancel(&Timer::Attempt(host.clone()));
        self.servers.withdraw(host);
    }

    /// The hosts that are in at a port, then those that are trying or have failed.
    pub fn views(&self, net: &Net, id: &PortId) -> Vec<HostAuth> {
        let sessions = self.sessions.range(Host::all_at(id)).map(|(host, session)| HostAuth {
            mac: host.mac,
            state: AuthState::Authorised,
            method: session.method,
            identity: session.identity.clone(),
            vlan: net.ports.admission(id, host.mac).and_then(|it| Some(it.vlan.named()?.number())),
            cause: None,
        });
        let attempts = self.attempts.range(Host::all_at(id));
        let attempts = attempts.filter(|(host, _)| !self.sessions.contains_key(host));
        sessions.chain(attempts.map(|(host, attempt)| attempt.view(host.mac))).collect()
    }

    pub fn take_datagrams(&mut self, net: &mut Net) -> Vec<Datagram> {
        self.servers.take_datagrams(&mut net.env)
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next().into_iter().chain(self.servers.deadline()).min()
    }

    pub fn run_timers(&mut self, net: &mut Net, bindings: &mut Bindings) {
        while let Some(host) = self.servers.next_unanswered(&mut net.env) {
            self.step(net, bindings, &host, Event::NoServer);
        }
        while let Some(timer) = self.timers.pop(net.env.now) {
            match timer {
                Timer::Attempt(host) => self.step(net, bindings, &host, Event::Timeout),
                Timer::Session(host) => self.session_due(net, bindings, &host),
                Timer::Invitation(id) => self.invite(net, &id),
            }
        }
    }
}
