//! Routing each input to the owner that it concerns, and what comes of it to the others.
//!
//! An owner changes its own state and marks what is stale. [`Controller::poll`] then turns that
//! into each switch's intended entries, and sends the difference from what the switch holds.

mod configure;
mod queries;
mod rehearsal;
mod reports;
mod requests;
mod takeover;
mod views;

use std::time::SystemTime;

use rand::{SeedableRng, rngs::StdRng};

use crate::{
    config::{Config, PortId, Settings, SwitchName, Vlans},
    control::{
        api::Refusal,
        ask::{Answer, Ask},
        auth::{Auth, Datagram},
        bindings::Bindings,
        dhcp::Dhcp,
        env::Env,
        events::Events,
        fabric::{self, Fabric, Reading},
        io::{Command, Input, Key, Output, Record},
        links::Links,
        loops::Loops,
        monitor::Monitor,
        net::Net,
        ports::{self, Bound, Ports},
        routes::{Hosts, Routes},
        store::Store,
    },
};

pub struct Controller {
    net: Net,
    bindings: Bindings,
    auth: Auth,
    links: Links,
    dhcp: Dhcp,
    loops: Loops,
    monitor: Monitor,
    routes: Routes,
    queries: queries::Queries,
    replies: Vec<Output>,
    /// A port has appeared, and has been given the settings of its whole switch.
    has_new_settings: bool,
}

impl Controller {
    /// `seed` must be fresh randomness: the nonces and tokens of discovery come from it.
    pub fn new(
        config: Config,
        key: Key,
        seed: [u8; 32],
        saved: Vec<Record>,
        now: SystemTime,
    ) -> Result<Self, Refusal> {
        Self::with_settings(config.into(), key, seed, saved, now)
    }

    /// As [`new`](Self::new), with a whole configuration.
    pub fn with_settings(
        Settings { config, edge, .. }: Settings,
        key: Key,
        seed: [u8; 32],
        saved: Vec<Record>,
        now: SystemTime,
    ) -> Result<Self, Refusal> {
        let store = Store::new(saved);
        let defences = configure::stored_defences(&store, &config)?;
        let (rng, events) = (StdRng::from_seed(seed), Events::default());
        let vlans = Vlans::new(&config, &edge);
        let env = Env { now, config, edge, vlans, defences, rng, events, store };
        let mut controller = Self {
            net: Net { env, fabric: Fabric::default(), ports: Ports::default() },
            bindings: Bindings::default(),
            auth: Auth::default(),
            links: Links::new(key),
            dhcp: Dhcp::default(),
            loops: Loops::default(),
            monitor: Monitor::default(),
            routes: Routes::default(),
            queries: Default::default(),
            replies: Vec::new(),
            has_new_settings: false,
        };
        controller.restore()?;
        controller.route_news();
        Ok(controller)
    }

    /// `now` must never go backwards.
    pub fn handle(&mut self, input: Input, now: SystemTime) {
        let Net { env, fabric, ports } = &mut self.net;
        env.now = now;
        match input {
            Input::Connected { switch } => {
                fabric.connected(env, &switch);
                self.queries.forget_cleared(&switch);
                self.forget_port_status(&switch);
            }
            Input::Disconnected { switch, problem } => {
                fabric.disconnected(env, &switch, problem);
                self.forget_port_status(&switch);
            }
            Input::Overtaken { switch } => ports.set_known(env, &switch, false),
            Input::PortStatus { port, up } => self.port_status(&port, up),
            Input::PacketIn { switch, packet } => self.packet_in(&switch, &packet),
            Input::Written { switch, failed } => fabric.written(env, &switch, &failed),
            Input::ReadDone { switch, id, result } => match fabric.read_done(env, id, result) {
                Some(Reading::Tables(held)) => self.tables_read(&switch, held),
                Some(Reading::Query(query, read)) => self.query_read(query, &switch, &read),
                None => {}
            },
            Input::Request { id, request } => self.request(id, request.into()),
            Input::Reconfigure(config) => self.reconfigure(*config),
            Input::Timer => self.run_timers(),
        }
        self.route_news();
    }

    /// As [`Input::Reconfigure`], with a whole configuration.
    pub fn apply(&mut self, mut settings: Settings, now: SystemTime) {
        for id in self.net.ports.all().iter().filter(|id| self.net.ports.is_up(id).is_some()) {
            settings.edge.cover(&mut settings.config, id);
        }
        // What a port dropped under its old settings says nothing about its new ones.
        let env = &mut self.net.env;
        for id in self.net.ports.all() {
            if env.edge.ports.get(&id) != settings.edge.ports.get(&id) {
                env.events.forget_drops(&id);
            }
        }
        self.net.env.edge = settings.edge;
        self.handle(Input::Reconfigure(Box::new(settings.config)), now);
    }

    /// As [`Input::Request`], for any question or change. [`outputs`](Self::outputs) answers it.
    pub(crate) fn ask(&mut self, id: u64, ask: Ask, now: SystemTime) {
        self.net.env.now = now;
        self.request(id, ask);
        self.route_news();
    }

    /// Tells how many of its [`Command::Save`]s are safe. From the first call on, what a host is
    /// promised, such as a lease, waits for them.
    pub(crate) fn note_stored(&mut self, saves: u64) {
        self.net.env.store.note_stored(saves);
    }

    /// Takes a datagram from a RADIUS server.
    pub(crate) fn radius_answered(&mut self, reply: &Datagram, now: SystemTime) {
        self.net.env.now = now;
        self.auth.server_answered(&mut self.net, &mut self.bindings, reply);
        self.route_news();
    }

    /// What to do, in order. Call it after each input, or batch of inputs.
    pub fn poll(&mut self, now: SystemTime) -> Vec<Command> {
        self.outputs(now).into_iter().filter_map(Output::into_command).collect()
    }

    /// As [`poll`](Self::poll), with answers and events in full.
    pub(crate) fn outputs(&mut self, now: SystemTime) -> Vec<Output> {
        self.net.env.now = now;
        self.flush();
        let radius = self.auth.take_datagrams(&mut self.net).into_iter().map(Output::Radius);
        self.replies.extend(radius);
        let records = self.net.env.store.take_unsaved();
        let save = (!records.is_empty()).then_some(Output::Command(Command::Save(records)));
        let events = self.net.env.events.take().into_iter().map(Output::Event);
        let to_switches = self.net.fabric.take_commands().into_iter().map(Output::Command);
        save.into_iter().chain(events).chain(to_switches).chain(self.replies.drain(..)).collect()
    }

    /// When to pass [`Input::Timer`].
    pub fn deadline(&self) -> Option<SystemTime> {
        let deadlines = [
            self.net.fabric.deadline(),
            self.net.ports.deadline(),
            self.bindings.deadline(),
            self.auth.deadline(),
            self.links.deadline(),
            self.dhcp.deadline(),
            self.loops.deadline(),
            self.monitor.deadline(),
            self.routes.deadline(&self.net),
            self.queries.deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    fn run_timers(&mut self) {
        self.net.fabric.run_timers(&mut self.net.env);
        self.net.ports.run_timers(&mut self.net.env);
        self.bindings.run_timers(&mut self.net);
        self.auth.run_timers(&mut self.net, &mut self.bindings);
        self.route_news();
        self.links.run_timers(&mut self.net, self.bindings.table());
        self.dhcp.run_timers(&mut self.net, &mut self.bindings);
        self.loops.run_timers(&mut self.net);
        self.monitor.run_timers(&self.net);
        self.end_overdue_queries();
    }

    fn reply(&mut self, id: u64, result: Result<Answer, Refusal>) {
        self.replies.push(Output::Answer { id, result });
    }

    fn port_status(&mut self, id: &PortId, up: bool) {
        let net = &mut self.net;
        if !net.ports.set_status(&mut net.env, id, up) {
            // A switch repeats its ports' status.
        } else if up {
            self.links.send_hello_now(net, self.bindings.table(), id);
            self.bindings.port_came_up(net, id);
            self.auth.invite(net, id);
        } else {
            self.links.port_went_down(net, self.bindings.table(), id);
            self.auth.close_port(net, &mut self.bindings, id, "its port went down");
            self.bindings.port_went_down(net, id);
        }
    }

    /// A port's status holds for one session only.
    fn forget_port_status(&mut self, switch: &SwitchName) {
        for id in self.net.ports.of(switch) {
            self.net.ports.forget_status(&id);
            self.bindings.port_went_unseen(&id);
        }
    }

    /// Passes on what the lower owners have to tell the higher. Says whether there was any.
    fn route_news(&mut self) -> bool {
        let mut any = false;
        loop {
            if let Some(news) = self.net.ports.take_news() {
                self.route_port_news(news);
            } else if let Some(news) = self.net.fabric.take_news() {
                self.route_fabric_news(news);
            } else {
                return any;
            }
            any = true;
        }
    }

    fn route_port_news(&mut self, news: ports::News) {
        let (net, hosts) = (&mut self.net, self.bindings.table());
        match news {
            ports::News::Added(id) => {
                self.has_new_settings |= net.env.edge.cover(&mut net.env.config, &id);
                net.fabric.audit_port(&mut net.env, &id, net.ports.is_revoked(&id));
                if !net.env.edge.slaac.is_empty() {
                    self.bindings.program_grants(net, &id.switch);
                }
            }
            ports::News::FirstHost(id) if net.ports.is_barred_from_links(&net.env, &id) => {
                self.links.remove_unused_at(net, hosts, &id);
            }
            ports::News::FirstHost(_) => {}
            ports::News::MayHaveCable(id) => self.links.send_hello_now(net, hosts, &id),
            ports::News::Penalised(id) => self.links.port_penalised(net, hosts, &id),
            ports::News::PenaltyEnded(id) => self.links.resume_hellos(net, &id),
        }
    }

    fn route_fabric_news(&mut self, news: fabric::News) {
        match news {
            fabric::News::Ready(switch) => {
                self.links.switch_returned(&mut self.net, self.bindings.table(), &switch);
                for id in self.net.ports.of(&switch) {
                    self.links.send_hello_now(&mut self.net, self.bindings.table(), &id);
                    self.auth.invite(&mut self.net, &id);
                }
            }
            fabric::News::ReachChanged => self.routes.mark_stale(),
            fabric::News::Confirmed { request, late } => self.confirm(request, late),
            fabric::News::Announced(mac) => self.bindings.announce(&mut self.net, mac),
        }
    }

    /// Derives the entries of all that is stale, and sends each switch what it lacks.
    fn flush(&mut self) {
        loop {
            if std::mem::take(&mut self.has_new_settings) {
                self.reconfigure(self.net.env.config.clone());
            }
            if self.net.fabric.finish_gathering(&self.net.env) {
                self.net.ports.mark_all_stale();
                self.routes.take_over(self.links.table());
            }
            self.derive_entries();
            self.net.fabric.flush(&mut self.net.env);
            let tree_can_grow = self.routes.retire_links(&self.net);
            if !self.route_news() && !tree_can_grow {
                return;
            }
        }
    }

    fn derive_entries(&mut self) {
        let net = &mut self.net;
        let mut moved = self.bindings.program(net);
        moved.extend(self.monitor.take_moved());
        let hosts = Hosts { bindings: &self.bindings, monitor: &self.monitor };
        if self.links.take_topology_change() {
            self.routes.mark_stale();
        }
        for (id, on_tree) in self.routes.recompute(net, self.links.table(), hosts) {
            self.links.set_on_tree(net, &id, on_tree);
        }
        self.links.save(&mut net.env.store);
        for id in net.ports.take_stale() {
            let bound = Bound {
                locks: self.bindings.locks(net, &id),
                confirmed: self.bindings.confirmed(net, &id),
                full: self.bindings.is_full(net, &id),
            };
            if net.ports.program(&mut net.env, &mut net.fabric, &id, bound) {
                moved.extend(self.bindings.table().macs_at(&id));
            }
        }
        net.ports.program_floods(&mut net.fabric);
        self.routes.reroute(net, hosts, moved);
    }
}
