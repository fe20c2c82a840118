//! One host's attempt to authenticate, as a state machine. It tries the port's methods in order.

use std::time::Duration;

use super::{Auth, Host, Timer, servers::Question, sessions::Session};
use crate::{
    config::{Method, RadiusConfig, WhenDead},
    control::{
        api::{Role, Severity},
        bindings::Bindings,
        bucket::Rate,
        detail::{AuthState, HostAuth},
        fabric::Then,
        net::Net,
    },
    wire::{
        MacAddr, Vlan,
        eapol::{Code, Eap},
        radius::{self, Packet},
    },
};

/// How often a supplicant is sent one request.
const SENDS: u32 = 3;
/// The attempts that a port may begin. Each costs the server work (rule 8).
const NEW_ATTEMPTS: Rate = Rate { burst: 32, period: Duration::from_millis(200) };
/// The attempts and failures that are remembered for a port.
const MOST_ATTEMPTS: usize = 256;
/// A real method needs a few dozen at most.
const MOST_ROUNDS: u32 = 100;
/// How long a failure is shown.
const REMEMBERED: Duration = Duration::from_secs(600);

pub enum Event {
    /// The host has sent something other than EAPOL.
    Seen,
    /// Its session is due to be proved again.
    Due,
    Start,
    Response(Eap),
    /// From this server.
    Reply(String, Packet),
    NoServer,
    Timeout,
}

#[derive(Clone)]
pub struct Attempt {
    method: Method,
    stage: Stage,
    /// The name that the supplicant gave. Only the server can tell whether it is true.
    name: Option<Vec<u8>>,
    /// The server that has challenged it, with the state that it wants back.
    server: Option<(String, Vec<u8>)>,
    rounds: u32,
    /// The ID of the supplicant's last response.
    last_id: Option<u8>,
    /// Why each method so far has failed.
    causes: Vec<String>,
}

#[derive(Clone)]
enum Stage {
    AskingSupplicant {
        request: Eap,
        sends: u32,
    },
    AskingServer,
    /// It has failed, and must wait (rule 7).
    Quiet,
    /// It has failed, and may try again.
    Failed,
}

impl Attempt {
    fn new(method: Method) -> Self {
        let (name, server, last_id, causes) = Default::default();
        Self { method, stage: Stage::AskingServer, name, server, rounds: 0, last_id, causes }
    }

    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Failed)
    }

    pub fn view(&self, mac: MacAddr) -> HostAuth {
        let has_failed = matches!(self.stage, Stage::Quiet | Stage::Failed);
        HostAuth {
            mac,
            state: if has_failed { AuthState::Failed } else { AuthState::Authenticating },
            method: Some(self.method),
            identity: self.name.as_deref().map(|name| String::from_utf8_lossy(name).into()),
            vlan: None,
            cause: (!self.causes.is_empty()).then(|| self.causes.join("; ")),
        }
    }
}

/// One host's turn, with all that it may touch.
struct Turn<'a> {
    auth: &'a mut Auth,
    net: &'a mut Net,
    bindings: &'a mut Bindings,
    host: &'a Host,
    config: RadiusConfig,
}

impl Auth {
    pub(super) fn step(
        &mut self,
        net: &mut Net,
        bindings: &mut Bindings,
        host: &Host,
        event: Event,
    ) {
        let methods = net.env.edge.methods(&host.port).to_vec();
        let is_open = net.role(&host.port) == Role::Edge && host.mac.is_station();
        let (Some(config), Some(&first), true) =
            (net.env.edge.radius.clone(), methods.first(), is_open)
        else {
            return self.abandon(host);
        };
        let has_dot1x = methods.contains(&Method::Dot1x);
        let attempt = self.attempts.get(host).cloned();
        // Only a supplicant that has had its chance must wait for the next.
        let may_speak = has_dot1x
            && attempt.as_ref().is_none_or(|it| match it.stage {
                Stage::Quiet => it.last_id.is_none(),
                Stage::AskingServer => it.method == Method::Dot1x || it.last_id.is_none(),
                _ => true,
            });
        let invitation = self.invitations.get(&host.port).copied();
        let renewal =
            self.sessions.get(host).and_then(|it| it.method).filter(|it| methods.contains(it));
        let mut turn = Turn { auth: self, net, bindings, host, config };

        match (attempt.as_ref().map(|it| (&it.stage, it.clone())), event) {
            (None | Some((Stage::Failed, _)), Event::Seen) => turn.begin(first, None),
            (None | Some((Stage::Failed | Stage::Quiet, _)), Event::Due) => {
                turn.begin(renewal.unwrap_or(first), None);
            }
            (_, Event::Start) if may_speak => turn.begin(Method::Dot1x, None),
            (Some((Stage::AskingSupplicant { request, .. }, it)), Event::Response(eap))
                if eap.id == request.id =>
            {
                turn.pass_to_server(it, &eap);
            }
            (None | Some((Stage::Failed | Stage::Quiet, _)), Event::Response(eap))
                if may_speak && invitation == Some(eap.id) =>
            {
                turn.begin(Method::Dot1x, Some(eap));
            }
            (Some((Stage::AskingSupplicant { request, sends }, it)), Event::Timeout) => {
                if !turn.net.fabric.is_ready(&host.port.switch) {
                    // It could not be asked, and that is no silence.
                    turn.auth.abandon(host);
                } else if *sends < SENDS {
                    turn.ask_supplicant(it, request.clone(), sends + 1);
                } else if it.last_id.is_none() {
                    turn.try_next_method(it, "no supplicant answers".into());
                } else {
                    turn.try_next_method(it, "the supplicant stopped answering".into());
                }
            }
            (Some((Stage::AskingServer, it)), Event::Reply(server, packet)) => {
                turn.take_reply(it, server, &packet);
            }
            (Some((Stage::AskingServer, it)), Event::NoServer) => turn.go_without_server(it),
            (Some((Stage::Quiet, it)), Event::Timeout) => turn.wait(it, Stage::Failed, REMEMBERED),
            (Some((Stage::Failed, _)), Event::Timeout) => turn.auth.abandon(host),
            _ => {}
        }
    }
}

impl Turn<'_> {
    /// `response` is the supplicant's answer to the port's invitation.
    fn begin(&mut self, method: Method, response: Option<Eap>) {
        let (id, now) = (&self.host.port, self.net.env.now);
        let allowance = self.auth.allowances.entry(id.clone()).or_default();
        let others =
            || self.auth.attempts.range(Host::all_at(id)).filter(|(it, _)| *it != self.host);
        let is_full = others().count() >= MOST_ATTEMPTS;
        let has_failed = |it: &Attempt| matches!(it.stage, Stage::Quiet | Stage::Failed);
        let spent = others().find(|(_, it)| is_full && has_failed(it)).map(|(it, _)| it.clone());
        if !allowance.has_token(NEW_ATTEMPTS, now) || (is_full && spent.is_none()) {
            let message = format!("{} must wait: the port begins too many attempts", self.host.mac);
            return self.net.env.tell(Severity::Warning, "auth_limited", id, message);
        }
        allowance.spend(NEW_ATTEMPTS, now);
        spent.iter().chain([self.host]).for_each(|host| self.auth.abandon(host));
        match response {
            Some(eap) => self.pass_to_server(Attempt::new(method), &eap),
            None => self.start_method(Attempt::new(method)),
        }
    }

    fn start_method(&mut self, attempt: Attempt) {
        match attempt.method {
            Method::Dot1x => {
                let request = self.auth.identity_request();
                self.ask_supplicant(attempt, request, 1);
            }
            Method::Mab => self.ask_server(attempt, Question::about_mac(self.host)),
        }
    }

    fn wait(&mut self, attempt: Attempt, stage: Stage, time: Duration) {
        self.auth.attempts.insert(self.host.clone(), Attempt { stage, ..attempt });
        self.auth.timers.set(Timer::Attempt(self.host.clone()), self.net.env.after(time));
    }

    fn ask_supplicant(&mut self, attempt: Attempt, request: Eap, sends: u32) {
        self.net.fabric.send(&self.host.port, self.host.frame(request.clone()));
        let time = self.config.supplicant_timeout;
        self.wait(attempt, Stage::AskingSupplicant { request, sends }, time);
    }

    fn ask_server(&mut self, attempt: Attempt, question: Question) {
        self.auth.timers.cancel(&Timer::Attempt(self.host.clone()));
        self.auth
            .attempts
            .insert(self.host.clone(), Attempt { stage: Stage::AskingServer, ..attempt });
        self.auth.servers.ask(question);
    }

    fn pass_to_server(&mut self, mut attempt: Attempt, response: &Eap) {
        (attempt.last_id, attempt.rounds) = (Some(response.id), attempt.rounds + 1);
        attempt.name = attempt.name.or_else(|| response.identity().map(<[u8]>::to_vec));
        let cause = match &attempt.name {
            None => "the supplicant did not begin with its name",
            Some(_) if attempt.rounds > MOST_ROUNDS => "the exchange with the server does not end",
            Some(name) => {
                match Question::with_eap(self.host, name, response, attempt.server.clone()) {
                    Some(question) => return self.ask_server(attempt, question),
                    None => "the supplicant's name or message is too long for RADIUS",
                }
            }
        };
        self.try_next_method(attempt, cause.into());
    }

    /// The packet's own code decides, whatever the EAP in it says (RFC 3579 2.6.3).
    fn take_reply(&mut self, attempt: Attempt, server: String, reply: &Packet) {
        let eap = Eap::parse(&reply.joined(radius::EAP_MESSAGE));
        match (reply.code, eap) {
            (radius::ACCESS_ACCEPT, _) => {
                let name = attempt.name.as_deref();
                let session =
                    Session::accepted(&self.net.env, &self.config, attempt.method, name, reply);
                self.let_in(attempt, session);
            }
            (radius::ACCESS_CHALLENGE, Ok(request))
                if request.code == Code::Request && attempt.method == Method::Dot1x =>
            {
                let server = Some((server, reply.joined(radius::STATE)));
                self.ask_supplicant(Attempt { server, ..attempt }, request, 1);
            }
            (radius::ACCESS_REJECT, _) => {
                let whom = match (&attempt.name, attempt.method) {
                    (Some(name), Method::Dot1x) => format!("{:?}", String::from_utf8_lossy(name)),
                    _ => "its MAC".into(),
                };
                let remark = reply.value(radius::REPLY_MESSAGE).map(String::from_utf8_lossy);
                let remark = remark.map(|text| format!(" ({text:?})")).unwrap_or_default();
                self.try_next_method(attempt, format!("{server} rejected {whom}{remark}"));
            }
            (code, _) => {
                let cause =
                    format!("{server} sent a reply of code {code} with no EAP request in it");
                self.try_next_method(attempt, cause);
            }
        }
    }

    fn let_in(&mut self, attempt: Attempt, session: Result<Session, String>) {
        let Self { auth, net, bindings, host, .. } = self;
        if let Err(cause) = session.and_then(|it| auth.begin_session(net, bindings, host, it)) {
            return self.fail(attempt, cause);
        }
        auth.abandon(host);
        // The host's first frame then finds its way open.
        if let Some(id) = attempt.last_id.filter(|_| attempt.method == Method::Dot1x) {
            let success = host.frame(Eap::new(Code::Success, id, &[]));
            let deliver = Then::Deliver(Vlan::NONE.with(host.port.clone()), success);
            net.fabric.once_written_everywhere(&net.env, Some(&host.port.switch), deliver);
        }
    }

    fn go_without_server(&mut self, attempt: Attempt) {
        if attempt.server.is_some() {
            // Its server fell silent halfway. Another may do better.
            self.begin(Method::Dot1x, None);
            if self.auth.attempts.get(self.host).is_some_and(|it| it.server.is_some()) {
                self.auth.abandon(self.host);
            }
        } else if self.auth.sessions.contains_key(self.host) {
            // It stays in, and its session asks again.
            self.auth.abandon(self.host);
        } else if self.config.when_dead == WhenDead::Open {
            let session = Session::unproven(&self.net.env, None);
            self.let_in(attempt, Ok(session));
        } else {
            self.fail(attempt, "no RADIUS server answers".into());
        }
    }

    fn note_failure(&mut self, attempt: &mut Attempt, cause: String) {
        attempt.causes.push(format!("{}: {cause}", attempt.method));
        if let Some(id) = attempt.last_id.filter(|_| attempt.method == Method::Dot1x) {
            self.net
                .fabric
                .send(&self.host.port, self.host.frame(Eap::new(Code::Failure, id, &[])));
        }
    }

    fn try_next_method(&mut self, mut attempt: Attempt, cause: String) {
        let methods = self.net.env.edge.methods(&self.host.port).iter();
        match methods.copied().skip_while(|&it| it != attempt.method).nth(1) {
            Some(method) => {
                self.note_failure(&mut attempt, cause);
                self.start_method(Attempt { method, server: None, ..attempt });
            }
            None => self.fail(attempt, cause),
        }
    }

    fn fail(&mut self, mut attempt: Attempt, cause: String) {
        self.note_failure(&mut attempt, cause);
        let message = format!("{} is not authorised: {}", self.host.mac, attempt.causes.join("; "));
        self.net.env.tell(Severity::Alert, "auth_failed", &self.host.port, message);
        self.auth.end_session(
            self.net,
            self.bindings,
            self.host,
            "it failed to prove itself again",
        );
        self.wait(attempt, Stage::Quiet, self.config.quiet);
    }
}
