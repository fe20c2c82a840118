//! The RADIUS client: requests, their repeats, and failing over from one server to the next.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::{Duration, SystemTime},
};

use rand::RngExt;

use super::Host;
use crate::{
    control::{api::Severity, env::Env, events::Subject, fabric::chassis, timers::Timers},
    wire::{
        MacAddr,
        eapol::Eap,
        radius::{self, Attributes, Authenticator, Packet},
    },
};

/// How often one server is sent one request.
const SENDS: u32 = 3;
/// How long a server that has not answered is asked only after the others.
const DEAD_TIME: Duration = Duration::from_secs(30);
/// RADIUS has 256 IDs, and no port may use them up.
const MOST_FOR_A_PORT: usize = 4;
/// The longest EAP packet that leaves room for the other attributes.
const LONGEST_EAP: usize = 3200;

const FRAMED: u32 = 2;
const CALL_CHECK: u32 = 10;
const ETHERNET: u32 = 15;
/// What the server is told to fit its EAP packets into.
const MTU: u32 = 1400;

/// A UDP payload to or from a server, which is named as the configuration has it.
#[derive(Debug, Clone)]
pub struct Datagram {
    pub server: String,
    pub payload: Vec<u8>,
}

pub struct Question {
    host: Host,
    attributes: Attributes,
    password: Option<Vec<u8>>,
    /// An EAP exchange stays with the server that it began with.
    only: Option<String>,
    tried: Vec<String>,
}

/// As RFC 3580 3.21 writes it.
fn station_id(mac: MacAddr) -> Vec<u8> {
    mac.to_string().to_uppercase().replace(':', "-").into()
}

impl Question {
    fn new(host: &Host, name: &[u8], service: u32) -> Self {
        let number = |value: u32| value.to_be_bytes().to_vec();
        let attributes = vec![
            (radius::USER_NAME, name.to_vec()),
            (radius::SERVICE_TYPE, number(service)),
            (radius::NAS_IDENTIFIER, host.port.switch.as_str().into()),
            (radius::NAS_PORT, number(host.port.number.into())),
            (radius::NAS_PORT_ID, host.port.to_string().into()),
            (radius::NAS_PORT_TYPE, number(ETHERNET)),
            (radius::CALLED_STATION_ID, station_id(chassis(&host.port.switch))),
            (radius::CALLING_STATION_ID, station_id(host.mac)),
            (radius::FRAMED_MTU, number(MTU)),
        ];
        Self { host: host.clone(), attributes, password: None, only: None, tried: Vec::new() }
    }

    /// The name and the password are both the MAC's twelve digits.
    pub fn about_mac(host: &Host) -> Self {
        let digits = hex::encode(host.mac.0).into_bytes();
        Self { password: Some(digits.clone()), ..Self::new(host, &digits, CALL_CHECK) }
    }

    /// `server` has challenged the host, with this state. `None` if RADIUS cannot carry it.
    pub fn with_eap(
        host: &Host,
        name: &[u8],
        response: &Eap,
        server: Option<(String, Vec<u8>)>,
    ) -> Option<Self> {
        let (only, state) = server.unzip();
        let (eap, state) = (response.emit(), state.unwrap_or_default());
        let fits = eap.len() <= LONGEST_EAP && name.len().max(state.len()) <= radius::LONGEST_VALUE;
        let mut question = Self { only, ..Self::new(host, name, FRAMED) };
        question.attributes.extend([(radius::EAP_MESSAGE, eap), (radius::STATE, state)]);
        fits.then_some(question)
    }
}

struct Request {
    question: Question,
    datagram: Datagram,
    authenticator: Authenticator,
    first_sent: SystemTime,
    sends: u32,
}

#[derive(Default)]
struct Health {
    last_heard: Option<SystemTime>,
    found_dead: Option<SystemTime>,
}

#[derive(Default)]
pub struct Servers {
    waiting: VecDeque<Question>,
    /// By their IDs.
    requests: BTreeMap<u8, Request>,
    last_id: u8,
    health: BTreeMap<String, Health>,
    timers: Timers<u8>,
    datagrams: Vec<Datagram>,
}

impl Servers {
    pub fn ask(&mut self, question: Question) {
        self.waiting.push_back(question);
    }

    pub fn withdraw(&mut self, host: &Host) {
        self.waiting.retain(|question| question.host != *host);
        self.requests.retain(|_, request| request.question.host != *host);
    }

    /// Sends the questions that there is room for, the oldest first.
    pub fn take_datagrams(&mut self, env: &mut Env) -> Vec<Datagram> {
        for question in mem::take(&mut self.waiting) {
            let requests = self.requests.values();
            let of_port = requests.filter(|it| it.question.host.port == question.host.port).count();
            let mut ids = (1..=256u16).map(|step| self.last_id.wrapping_add(step as u8));
            match ids.find(|id| !self.requests.contains_key(id)) {
                Some(id) if of_port < MOST_FOR_A_PORT => self.send(env, id, question),
                _ => self.waiting.push_back(question),
            }
        }
        mem::take(&mut self.datagrams)
    }

    fn next_server(&self, env: &Env, question: &Question) -> Option<String> {
        let is_dead = |server: &&String| {
            let found = self.health.get(*server).and_then(|health| health.found_dead);
            found.is_some_and(|found| env.since(found) < DEAD_TIME)
        };
        let servers = env.edge.radius.iter().flat_map(|radius| &radius.servers);
        let servers = servers.filter(|&it| question.only.as_ref().is_none_or(|only| only == it));
        servers.filter(|it| !question.tried.contains(it)).min_by_key(is_dead).cloned()
    }

    fn send(&mut self, env: &mut Env, id: u8, mut question: Question) {
        let (server, authenticator) = (self.next_server(env, &question), env.rng.random());
        let Some((server, config)) = server.zip(env.edge.radius.as_ref()) else { return };
        let secret = config.secret.reveal();
        let hidden =
            question.password.iter().map(|it| radius::hide_password(it, secret, &authenticator));
        let mut attributes = question.attributes.clone();
        attributes.extend(hidden.map(|hidden| (radius::USER_PASSWORD, hidden)));
        let packet = Packet::new(radius::ACCESS_REQUEST, id, authenticator, attributes);
        let payload = packet.emit(secret, false).unwrap_or_default();
        question.tried.push(server.clone());
        let datagram = Datagram { server, payload };
        self.datagrams.push(datagram.clone());
        self.timers.set(id, env.after(config.timeout));
        self.last_id = id;
        self.requests.insert(
            id,
            Request { question, datagram, authenticator, first_sent: env.now, sends: 1 },
        );
    }

    /// A reply that does not verify is ignored, and its request goes on waiting.
    pub fn take_reply(&mut self, env: &mut Env, reply: &Datagram) -> Option<(Host, Packet)> {
        let id = *reply.payload.get(1)?;
        let request = self.requests.get(&id).filter(|it| it.datagram.server == reply.server)?;
        let (host, server) = (request.question.host.clone(), &reply.server);
        let secret = env.edge.radius.as_ref()?.secret.reveal();
        let packet = match Packet::parse(&reply.payload, secret, Some(&request.authenticator)) {
            Ok(packet) => packet,
            Err(flaw) => {
                let message = format!("ignored a reply from {server}: {flaw}");
                env.tell(Severity::Alert, "radius_bad_reply", &host.port, message);
                return None;
            }
        };
        self.requests.remove(&id);
        self.timers.cancel(&id);
        let health = self.health.entry(server.clone()).or_default();
        health.last_heard = Some(env.now);
        if health.found_dead.take().is_some() {
            let message = format!("the RADIUS server {server} answers again");
            env.raise(Severity::Info, "radius_alive", Subject::Network, message);
        }
        Some((host, packet))
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        self.timers.next()
    }

    /// Repeats the requests that are due. Returns a host for which no server is left to ask.
    pub fn next_unanswered(&mut self, env: &mut Env) -> Option<Host> {
        while let Some(id) = self.timers.pop(env.now) {
            let Some(mut request) = self.requests.remove(&id) else { continue };
            if let Some(config) = env.edge.radius.as_ref().filter(|_| request.sends < SENDS) {
                request.sends += 1;
                self.datagrams.push(request.datagram.clone());
                self.timers.set(id, env.after(config.timeout));
                self.requests.insert(id, request);
                continue;
            }
            self.note_silence(env, &request);
            if self.next_server(env, &request.question).is_none() {
                return Some(request.question.host);
            }
            self.waiting.push_front(request.question);
        }
        None
    }

    /// A server that has answered others meanwhile has only disliked this request.
    fn note_silence(&mut self, env: &mut Env, request: &Request) {
        let server = &request.datagram.server;
        let health = self.health.entry(server.clone()).or_default();
        if health.last_heard <= Some(request.first_sent)
            && health.found_dead.replace(env.now).is_none()
        {
            let message = format!(
                "the RADIUS server {server} does not answer: it is down, has another secret, or \
                 does not list the controller as a client"
            );
            env.raise(Severity::Alert, "radius_dead", Subject::Network, message);
        }
    }
}
