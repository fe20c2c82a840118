//! Feeds the controller and carries out its commands. Nothing here waits on a switch or the disk.

mod succession;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use futures_util::{
    FutureExt, StreamExt,
    stream::{AbortHandle, BoxStream, SelectAll, abortable},
};
use tokio::{
    sync::{Semaphore, mpsc, oneshot, watch},
    task::JoinHandle,
};
use tokio_stream::wrappers::ReceiverStream;

use self::succession::Succession;
use super::{
    Counters,
    bid::Ticket,
    election::Election,
    journal::{Journal, notice},
    port_lists::PortLists,
    radius,
    session::{self, Outbox, PUSHES_AT_ONCE, REPORT_QUEUE, Report, Session},
};
use crate::{
    config::{Config, Settings, SwitchName},
    control::{
        Controller,
        api::{Event, Refusal, Response, Severity},
        ask::{Answer, Ask},
        io::{Command, Input, Output},
    },
    p4rt::Target,
};

/// Reports taken before the controller is asked for its commands.
const BATCH: usize = 64;

type Replier = oneshot::Sender<Result<Answer, Refusal>>;

/// What the management API asks of the driver.
pub enum Call {
    Ask(Ask, Replier),
    Reconfigure(Box<Settings>, oneshot::Sender<()>),
}

/// Wall time that never steps.
pub struct Clock(SystemTime, Instant);

impl Clock {
    pub fn start() -> Self {
        Self(SystemTime::now(), Instant::now())
    }

    pub fn now(&self) -> SystemTime {
        self.0 + self.1.elapsed()
    }
}

/// A switch's session, which ends when this is dropped.
struct Switch {
    target: Target,
    outbox: Option<Outbox>,
    /// The last one that the controller was told of.
    problem: Option<Refusal>,
    ports: PortLists,
    /// Whether the controller was told of a rival since the last connection began.
    overtaken: bool,
    task: JoinHandle<()>,
    reports: AbortHandle,
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.task.abort();
        self.reports.abort();
    }
}

pub struct Driver {
    controller: Controller,
    clock: Clock,
    election: Election,
    /// Present where the store is in etcd.
    succession: Option<Succession>,
    ticket: watch::Sender<Ticket>,
    switches: BTreeMap<SwitchName, Switch>,
    /// Takes from each switch in turn, so that a busy one delays no other.
    reports: SelectAll<BoxStream<'static, (SwitchName, Report)>>,
    radius: radius::Sockets,
    repliers: HashMap<u64, Replier>,
    requests: u64,
    journal: Arc<Journal>,
    counters: Arc<Counters>,
    pushes: Arc<Semaphore>,
}

impl Driver {
    pub fn new(
        controller: Controller,
        clock: Clock,
        standby: bool,
        journal: Arc<Journal>,
        counters: Arc<Counters>,
    ) -> Self {
        let election = Election::new(standby, clock.now());
        Self {
            controller,
            clock,
            ticket: watch::Sender::new(election.ticket()),
            election,
            succession: None,
            switches: BTreeMap::new(),
            reports: SelectAll::new(),
            radius: radius::Sockets::default(),
            repliers: HashMap::new(),
            requests: 0,
            journal,
            counters,
            pushes: Arc::new(Semaphore::new(PUSHES_AT_ONCE)),
        }
    }

    pub fn ticket(&self) -> watch::Receiver<Ticket> {
        self.ticket.subscribe()
    }

    /// Ends only if a store that etcd hands over cannot be used.
    pub async fn run(
        mut self,
        config: &Config,
        mut calls: mpsc::Receiver<Call>,
    ) -> anyhow::Result<()> {
        self.open_sessions(config);
        loop {
            let now = self.clock.now();
            self.election.tick(now);
            self.check_tenure();
            self.announce_ticket();
            if self.controller.deadline().is_some_and(|deadline| deadline <= now) {
                self.handle(Input::Timer);
            }
            self.carry_out();

            let deadlines = [self.controller.deadline(), self.election.deadline()];
            let pause = deadlines.into_iter().flatten().min().map_or(Duration::MAX, |deadline| {
                deadline.duration_since(self.clock.now()).unwrap_or_default()
            });
            let pause = self.succession.as_ref().map_or(pause, |it| it.shorten(pause));
            tokio::select! {
                Some(first) = self.reports.next() => {
                    self.take_report(first);
                    for _ in 1..BATCH {
                        let Some(Some(next)) = self.reports.next().now_or_never() else { break };
                        self.take_report(next);
                    }
                }
                Some(call) = calls.recv() => {
                    self.catch_up()?;
                    self.take_call(call);
                }
                Some(news) = succession::next_news(&mut self.succession) => self.take_news(news)?,
                Some(reply) = self.radius.receive() => {
                    self.controller.radius_answered(&reply, self.clock.now());
                }
                () = tokio::time::sleep(pause) => {}
            }
        }
    }

    fn handle(&mut self, input: Input) {
        self.controller.handle(input, self.clock.now());
    }

    fn announce_ticket(&mut self) {
        let (old, new) = (*self.ticket.borrow(), self.election.ticket());
        if old == new {
            return;
        }
        self.ticket.send_replace(new);
        self.switches.values_mut().for_each(|switch| switch.outbox = None);
        let (kind, message) = match (old.is_primary(), new.is_primary()) {
            _ if self.succession.is_some() => return,
            (false, true) => ("promoted", "no switch has a primary controller: taking over"),
            (true, false) => ("demoted", "another controller took over: standing by"),
            _ => return,
        };
        self.journal.log(notice(Severity::Warning, kind, message));
    }

    fn take_call(&mut self, call: Call) {
        match call {
            Call::Ask(ask, replier) => {
                self.requests += 1;
                self.repliers.insert(self.requests, replier);
                self.controller.ask(self.requests, ask, self.clock.now());
            }
            Call::Reconfigure(settings, done) => {
                self.close_sessions(&settings.config);
                self.open_sessions(&settings.config);
                self.journal.keep_events(settings.config.events.keep);
                if let Some(succession) = &mut self.succession {
                    succession.settings = (*settings).clone();
                }
                self.controller.apply(*settings, self.clock.now());
                let _ = done.send(());
            }
        }
    }

    fn take_report(&mut self, (name, report): (SwitchName, Report)) {
        let now = self.clock.now();
        let Some(switch) = self.switches.get_mut(&name) else { return };
        match report {
            Report::Standing(Some((ticket, standing))) => {
                self.election.observe(&name, ticket, standing, now);
            }
            Report::Standing(None) => self.election.forget(&name, now),
            Report::Connected(outbox) => {
                (switch.outbox, switch.problem, switch.overtaken) = (Some(outbox), None, false);
                self.handle(Input::Connected { switch: name });
            }
            Report::Disconnected(problem) if switch.problem.as_ref() == Some(&problem) => {}
            Report::Disconnected(problem) => {
                (switch.outbox, switch.problem) = (None, Some(problem.clone()));
                switch.ports.listed = None;
                self.handle(Input::Disconnected { switch: name, problem });
                // What was meant for that connection must be gone before the next one comes.
                self.carry_out();
            }
            Report::Packet(packet, _place) => self.handle(Input::PacketIn { switch: name, packet }),
            Report::Ports(listed) => switch.ports.listed = listed,
            // A shared store has all that a rival did.
            Report::Rival if self.succession.is_some() => {}
            Report::Rival => self.mark_overtaken(&name),
            Report::Input(input) => self.handle(input),
            Report::Warning(message) => {
                let event = notice(Severity::Warning, "port_status_unusable", message);
                self.journal.log(Event { switch: Some(name), ..event });
            }
        }
    }

    /// A rival that we outbid on one switch leaves all of them, maybe before we have seen it there.
    fn mark_overtaken(&mut self, seen_at: &SwitchName) {
        let mut overtaken = Vec::new();
        for (name, switch) in &mut self.switches {
            if name == seen_at || (switch.outbox.is_none() && !switch.overtaken) {
                switch.overtaken = true;
                overtaken.push(name.clone());
            }
        }
        overtaken.into_iter().for_each(|switch| self.handle(Input::Overtaken { switch }));
    }

    fn carry_out(&mut self) {
        for output in self.controller.outputs(self.clock.now()) {
            match output {
                Output::Command(Command::Write { switch, updates }) => {
                    self.send(&switch, |outbox| outbox.writes.try_send(updates).is_ok());
                }
                Output::Command(Command::Read { switch, id, entities }) => {
                    self.send(&switch, |outbox| outbox.reads.try_send((id, entities)).is_ok());
                }
                Output::Command(Command::PacketOut { switch, packet }) => {
                    let outbox = self.switches.get(&switch).and_then(|one| one.outbox.as_ref());
                    match outbox.is_some_and(|outbox| outbox.packets.send(packet)) {
                        true => self.counters.packet_outs.inc(),
                        false => self.counters.packet_outs_dropped.inc(),
                    };
                }
                Output::Answer { id, mut result } => {
                    if let Ok(Answer::Response(Response::Status(status))) = &mut result {
                        for view in &mut status.switches {
                            if let Some(switch) = self.switches.get(&view.name) {
                                switch.ports.correct(view);
                            }
                        }
                    }
                    if let Some(replier) = self.repliers.remove(&id) {
                        let _ = replier.send(result);
                    }
                }
                Output::Radius(request) => self.radius.send(request),
                Output::Event(event) => self.journal.log(event),
                Output::Command(Command::Save(records)) => self.save(records),
                Output::Command(Command::Reply { .. } | Command::Event(_)) => {}
            }
        }
    }

    /// A switch whose queue is full loses its outbox, which ends the connection.
    fn send(&mut self, name: &SwitchName, send: impl FnOnce(&Outbox) -> bool) {
        if let Some(switch) = self.switches.get_mut(name) {
            switch.outbox.take_if(|outbox| !send(outbox));
        }
    }

    fn close_sessions(&mut self, config: &Config) {
        let outdated = |name: &SwitchName, switch: &mut Switch| {
            config
                .switches
                .get(name)
                .is_none_or(|new| session::target(config, new) != switch.target)
        };
        let closed: Vec<_> = self.switches.extract_if(.., outdated).map(|(name, _)| name).collect();
        for switch in closed {
            self.election.forget(&switch, self.clock.now());
            let problem = Refusal::new(format!("{switch} was changed in the configuration"));
            self.handle(Input::Disconnected { switch, problem });
        }
    }

    fn open_sessions(&mut self, config: &Config) {
        for (name, switch) in &config.switches {
            let named = switch.ports.iter().copied().collect();
            if let Some(open) = self.switches.get_mut(name) {
                open.ports.named = named;
                continue;
            }
            let target = session::target(config, switch);
            let (reports, queue) = mpsc::channel(REPORT_QUEUE);
            let (counters, pushes) = (self.counters.clone(), self.pushes.clone());
            let session =
                Session { name: name.clone(), target: target.clone(), reports, counters, pushes };
            let task = tokio::spawn(session.run(self.ticket.subscribe()));

            let (queue, reports) = abortable(ReceiverStream::new(queue));
            let sender = name.clone();
            self.reports.push(queue.map(move |report| (sender.clone(), report)).boxed());
            let ports = PortLists { named, listed: None };
            let switch = Switch {
                target,
                outbox: None,
                problem: None,
                ports,
                overtaken: false,
                task,
                reports,
            };
            self.switches.insert(name.clone(), switch);
        }
    }
}
