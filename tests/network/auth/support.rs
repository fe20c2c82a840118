//! A RADIUS server and a supplicant. Their one EAP method has the supplicant say its password.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use secap::{
    control::{ask::Asks, detail::HostAuth},
    wire::{
        eapol::{self, Code, Eap, Eapol},
        radius::{self, Attributes, Packet},
    },
};

use crate::support::*;

pub const SECRET: &[u8] = b"a secret";
pub const PASSWORD: &str = "right";
/// The EAP type for experiments.
const METHOD: u8 = 255;

/// `h1` and `h3` are on ordinary ports in VLANs 10 and 20. The others must authenticate.
const SITE: &str = "
hosts:
  h1: {port: s1:1, vlan: 10, ips: [10.0.0.1], mac: '02:00:00:00:00:01'}
  h2: {port: s2:2, vlan: 10, ips: [10.0.0.2], mac: '02:00:00:00:00:02'}
  h3: {port: s3:3, vlan: 20, ips: [10.0.0.3], mac: '02:00:00:00:00:03'}
  x1: {port: s1:4, vlan: 10, mac: '02:00:00:00:00:0b'}
  x2: {port: s1:5, vlan: 10, mac: '02:00:00:00:00:0c'}
  x3: {port: s3:1, vlan: 10, mac: '02:00:00:00:00:0d'}
  x4: {port: s3:4, vlan: 10, mac: '02:00:00:00:00:0e'}
links: [[s1:2, s2:1], [s2:3, s3:2]]
controller:
  vlans: {20: {name: staff}}
  ports:
    s2:2: {auth: [dot1x]}
    s3:1: {auth: [dot1x, mab]}
    s1:4: {auth: [dot1x, mab], mode: multi-host}
    s3:4: {auth: [mab]}
  radius:
    servers: ['first:1812', 'second:1812']
    secret_file: secret
";

/// Changes a reply after it has been signed.
pub type Tamper = fn(&mut Vec<u8>);

#[derive(Default)]
pub struct Server {
    /// What each user or MAC is accepted with.
    pub users: BTreeMap<String, Attributes>,
    pub dead: Vec<&'static str>,
    pub tamper: Option<Tamper>,
    /// Each request, with the server that it went to.
    pub asked: Vec<(String, Packet)>,
}

impl Server {
    fn answer(&mut self, server: &str, datagram: &[u8]) -> Option<Vec<u8>> {
        let request = Packet::parse(datagram, SECRET, None).unwrap();
        self.asked.push((server.into(), request.clone()));
        if self.dead.iter().any(|dead| server.starts_with(dead)) {
            return None;
        }
        let name = request.value(radius::USER_NAME).unwrap_or_default();
        let terms = self.users.get(&*String::from_utf8_lossy(name)).cloned();
        let hidden = radius::hide_password(name, SECRET, &request.authenticator);
        let is_proved = match Eap::parse(&request.joined(radius::EAP_MESSAGE)) {
            Ok(eap) if eap.identity().is_some() => {
                Err(Eap::new(Code::Request, eap.id.wrapping_add(1), &[METHOD]))
            }
            Ok(eap) => Ok(&eap.data[1..] == PASSWORD.as_bytes()
                && request.value(radius::STATE) == Some(server.as_bytes())),
            Err(_) => Ok(request.value(radius::USER_PASSWORD) == Some(&hidden)),
        };
        let (code, attributes) = match (is_proved, terms) {
            (Err(eap), _) => (
                radius::ACCESS_CHALLENGE,
                vec![(radius::EAP_MESSAGE, eap.emit()), (radius::STATE, server.into())],
            ),
            (Ok(true), Some(terms)) => (radius::ACCESS_ACCEPT, terms),
            _ => (radius::ACCESS_REJECT, vec![]),
        };
        let mut reply =
            Packet::new(code, request.id, request.authenticator, attributes).emit(SECRET, true)?;
        self.tamper.iter().for_each(|tamper| tamper(&mut reply));
        Some(reply)
    }
}

pub struct Site {
    pub net: Memory,
    server: Arc<Mutex<Server>>,
}

pub fn eapol(own: MacAddr, message: Eapol) -> Vec<u8> {
    message.emit(&Ethernet::new(own, eapol::GROUP))
}

impl Site {
    /// `radius` is one more key for that section. The server knows alice and mallory.
    pub fn with(radius: &str, options: Options) -> Self {
        let mut net = crate::vlans::load(&format!("{SITE}    {radius}"), options).unwrap();
        let users = ["alice", "mallory"].map(|name| (name.into(), vec![])).into();
        let server = Arc::new(Mutex::new(Server { users, ..Server::default() }));
        let shared = server.clone();
        net.serve_radius(move |name, datagram| shared.lock().unwrap().answer(name, datagram));
        Self { net, server }
    }

    pub fn new() -> Self {
        Self::with("", Options::default())
    }

    pub fn server(&self) -> std::sync::MutexGuard<'_, Server> {
        self.server.lock().unwrap()
    }

    pub fn accept(&self, user: &str, terms: &[(u8, &[u8])]) {
        let terms = terms.iter().map(|(kind, value)| (*kind, value.to_vec()));
        self.server().users.insert(user.into(), terms.collect());
    }

    /// Whether a supplicant that starts is told of its success.
    pub fn log_in(&mut self, host: &str, own: MacAddr, user: &str, password: &str) -> bool {
        self.net.tap(host).unwrap();
        self.net.send(host, &eapol(own, Eapol::Start)).unwrap();
        self.answer_for(host, own, user, password, 8 * SECOND) == Some(Code::Success)
    }

    /// Runs a supplicant on a tapped host, until it has a verdict or the time is up.
    pub fn answer_for(
        &mut self,
        host: &str,
        own: MacAddr,
        user: &str,
        password: &str,
        time: Duration,
    ) -> Option<Code> {
        let end = self.net.now() + time;
        while self.net.now() < end {
            self.net.run(MILLISECOND);
            for got in self.net.receive(host).unwrap() {
                let Some((header, eapol::TYPE, payload)) = Ethernet::parse(&got.frame) else {
                    continue;
                };
                let Ok(Eapol::Eap(eap)) = Eapol::parse(payload) else { panic!() };
                let said = match eap.data.first() {
                    _ if ![own, eapol::GROUP].contains(&header.dst) => continue,
                    None => return Some(eap.code),
                    Some(&eapol::IDENTITY) => user,
                    Some(_) => password,
                };
                let response =
                    Eap::new(Code::Response, eap.id, &[&eap.data[..1], said.as_bytes()].concat());
                self.net.send(host, &eapol(own, Eapol::Eap(response))).unwrap();
            }
        }
        None
    }

    /// With h2 in as alice, and its address bound.
    pub fn with_alice(mut self) -> Self {
        assert!(self.log_in("h2", mac(2), "alice", PASSWORD) && self.talks());
        self.net.run(20 * MILLISECOND);
        self
    }

    /// Whether h2 reaches h1.
    pub fn talks(&mut self) -> bool {
        self.net.ping_within("h2", ip("10.0.0.1"), 20 * MILLISECOND).unwrap()
    }

    pub fn passes(&mut self, at: &str, frame: &[u8]) -> bool {
        let passes = !self.net.inject(&port(at), frame).unwrap().frames.is_empty();
        self.net.run(10 * MILLISECOND);
        passes
    }

    pub fn hosts_at(&mut self, at: &str) -> Vec<HostAuth> {
        self.net
            .port_details()
            .unwrap()
            .into_iter()
            .find(|it| it.port == port(at))
            .unwrap()
            .sessions
    }

    #[track_caller]
    pub fn assert_failed(&mut self, at: &str, cause: &str) {
        let hosts = self.hosts_at(at);
        assert!(
            hosts.iter().any(|it| it.cause.as_ref().is_some_and(|it| it.contains(cause))),
            "{hosts:?}"
        );
    }
}
