//! A seeded simulation of the security rules. Honest hosts work, attackers do anything that their
//! ports allow, the operator makes changes, and the controller restarts, with and without its store.
//! After each step, every rule must hold.
//!
//! `SECAP_SEEDS` is how many seeds to run, or a range such as `7..8`. A failure tells its story.

mod frames;
mod rules;
mod vlans;

use std::ops::Range;

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::{
    config::{EdgeConfig, LinkCheck, Replace, Trust, Use},
    control::api::Event,
    testbed::{Host, memory::Cable},
};

use crate::support::*;

const STEPS: usize = 30;
/// `h4` starts as a bound host, `x1` and `x3` as fresh ports, and `x2` takes whichever of two
/// ports `h2` has left.
const ATTACKERS: [&str; 4] = ["h4", "x1", "x3", "x2"];
const ROUND_TRIP_SAMPLES: usize = 16;
const STORM_LIMIT: u32 = 200;

/// What protects `h2`, the honest host that moves.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Roamer {
    Learned,
    /// It has moved, so whoever holds its old port could pass for its return.
    Exposed,
    Bound,
}

struct World {
    net: Memory,
    rng: StdRng,
    strict: Config,
    /// The operator has turned off the checks that would stop a relay.
    is_lax: bool,
    has_vlans: bool,
    controller_runs: bool,
    roamer: Roamer,
    /// The last frames that have reached an attacker.
    overheard: Vec<Vec<u8>>,
    /// The challenges that have reached attackers, and since when back-offs have been kept.
    challenges: (usize, Duration),
    story: Vec<String>,
}

type Outcome = Result<(), String>;

impl World {
    fn new(seed: u64) -> Self {
        let (mut rng, paper) = (StdRng::seed_from_u64(seed), Topology::paper());
        let spare = Host { name: "x2".into(), port: port("s2:4"), mac: mac(20), ips: Vec::new() };
        let has_vlans = seed % 2 == 1;
        let twins = if has_vlans { vlans::twins() } else { Vec::new() };
        let hosts = [paper.hosts, vec![spare], twins].concat();
        let mut topology = Topology::new("rules", hosts, paper.links, Config::default()).unwrap();
        // Short enough for every timer to fire.
        let config = &mut topology.config;
        (config.hosts.ageing, config.audit.interval) = (12 * SECOND, 20 * SECOND);
        config.dhcp.as_mut().unwrap().lease = 15 * SECOND;
        config.links.round_trip.samples = ROUND_TRIP_SAMPLES;
        config.links.variance.samples = 3;
        if rng.random_ratio(1, 4) {
            config.links.plan = topology.links.clone();
        }
        for at in ["s1:4", "s3:1"] {
            config.ports.entry(port(at)).or_default().mode = Mode::ALL.choose(&mut rng).copied();
        }
        // h3 is a router. An attacker may have prefixes too, but no trust.
        for at in ["s3:3", "s1:4"].into_iter().take(rng.random_range(1..=2)) {
            let everything = ["0.0.0.0/0", "::/0"].map(|prefix| prefix.parse().unwrap());
            config.ports.entry(port(at)).or_default().prefixes = everything.into();
        }
        config.ports.entry(port("s3:3")).or_default().trust = vec![Trust::Router];
        let mut edge = EdgeConfig::default();
        (edge.replace, edge.storm) = (Replace::ALL.choose(&mut rng).copied(), STORM_LIMIT);
        if has_vlans {
            vlans::separate_twins(&mut edge);
        }
        let strict = config.clone();
        let options = Options { seed, port_status: rng.random(), ..Options::default() };
        let mut net = Memory::with_edge(topology, edge, options).unwrap();
        net.settle().unwrap();
        net.greet();
        assert!(net.reaches("h1", "fe80::ff:fe00:3") && net.reaches("h2", "fe80::ff:fe00:3"));
        if has_vlans {
            vlans::wake_twins(&mut net);
        }
        // An address is protected once its owner's row is in the switches.
        net.run(20 * MILLISECOND);
        ATTACKERS.iter().for_each(|host| net.tap(host).unwrap());
        Self {
            net,
            rng,
            strict,
            is_lax: false,
            has_vlans,
            controller_runs: true,
            roamer: Roamer::Learned,
            overheard: Vec::new(),
            challenges: (0, Duration::ZERO),
            story: Vec::new(),
        }
    }

    fn tell(&mut self, what: String) {
        self.story.push(format!("{:?}: {what}", self.net.now()));
    }

    /// Takes the events since the last call, and adds them to the story.
    fn take_events(&mut self) -> Vec<Event> {
        let events = self.net.take_events();
        self.story.extend(events.iter().map(|it| format!("    {:?} {}", it.port, it.message)));
        events
    }

    fn port_of(&self, host: &str) -> PortId {
        self.net.topology().host(host).unwrap().port.clone()
    }

    fn attacker(&mut self) -> &'static str {
        ATTACKERS.choose(&mut self.rng).unwrap()
    }

    fn step(&mut self) -> Outcome {
        match self.rng.random_range(0..25) {
            // Lax rules promise nothing against forged frames.
            0..=5 if !self.is_lax => self.send_some()?,
            6..=8 if !self.is_lax => self.repeat_some()?,
            0..=10 => self.relay(),
            11 | 12 => self.flap(),
            13 | 14 => self.restart()?,
            15 => self.change_rules()?,
            20 => self.plug_in_a_loop()?,
            23 | 24 if !self.is_lax => self.splice()?,
            21 | 22 if !self.is_lax => self.abandon_lock()?,
            16 | 17 if self.controller_runs && !self.is_lax => self.move_roamer()?,
            _ if self.controller_runs && !self.is_lax => self.bind_roamer(),
            _ => self.restart()?,
        }
        let pause = Duration::from_micros(10f64.powf(self.rng.random_range(3.5..7.0)) as u64);
        self.net.run(pause);
        Ok(())
    }

    fn send_some(&mut self) -> Outcome {
        for _ in 0..self.rng.random_range(1..12) {
            let host = self.attacker();
            let mut frame = frames::any(&mut self.rng, host, &self.overheard);
            if self.has_vlans && self.rng.random_ratio(1, 3) {
                let kind = *[0x8100, 0x8100, 0x88a8, 0x9100].choose(&mut self.rng).unwrap();
                let outer = [0, 1, 4095].map(|id| (0x8100, id)).choose(&mut self.rng).copied();
                let outer = outer.filter(|_| self.rng.random());
                let tags: Vec<_> = outer.into_iter().chain([(kind, vlans::OTHER_VLAN)]).collect();
                frame = secap::lab::frames::tagged(&frame, &tags);
            }
            self.tell(format!("{host} sends {}", hex::encode(&frame)));
            self.send(host, &frame)?;
            self.net.run(self.rng.random_range(0..20) * MILLISECOND);
        }
        Ok(())
    }

    /// A few frames in turn, as fast as the port's meter lets them through.
    fn repeat_some(&mut self) -> Outcome {
        let host = self.attacker();
        let frames = frames::variations(&mut self.rng, host, &self.overheard);
        self.tell(format!("{host} repeats {:?}", Vec::from_iter(frames.iter().map(hex::encode))));
        let before = self.net.counters().updates;
        for frame in frames.iter().cycle().take(120) {
            self.send(host, frame)?;
            self.net.run(10 * MILLISECOND);
        }
        rules::updates_are_bounded(self.net.counters().updates - before)
    }

    fn relay(&mut self) {
        self.net.stop_relays();
        let [a, b] =
            if self.rng.random() { ["x1", "x3"] } else { [self.attacker(), self.attacker()] };
        // Over the ceiling: the threat model says what a faster one can do with no other link timed.
        let delay = Duration::from_micros(self.rng.random_range(600..5000));
        let directions = *[0, 1, 2, 2, 2, 2].choose(&mut self.rng).unwrap();
        self.tell(format!("{a} and {b} relay in {directions} directions, with {delay:?}"));
        for (from, to) in [(a, b), (b, a)].into_iter().take(directions).filter(|_| a != b) {
            self.net.relay(from, to, Box::new(move |_, _| Some(delay))).unwrap();
        }
    }

    /// Puts a relay into a cable, with or without a controller to see it, and takes it out again.
    fn splice(&mut self) -> Outcome {
        let [end, _] = self.net.topology().links.choose(&mut self.rng).unwrap().clone();
        let latency = Duration::from_micros(10f64.powf(self.rng.random_range(2.8..4.6)) as u64);
        self.tell(format!("a relay of {latency:?} is spliced into the cable at {end}"));
        // Whatever was under way is over, and every link is in use.
        self.net.stop_relays();
        self.check_rules()?;
        self.net.set_cable(&end, Cable { latency, ..Cable::default() }).unwrap();
        let mut limit = 3 * SECOND;
        if !self.controller_runs {
            self.net.run(SECOND);
            self.net.start_controller().unwrap();
            (self.controller_runs, limit) = (true, SECOND);
        }
        self.splice_is_found(&end, limit)?;
        self.net.set_cable(&end, Cable::default()).unwrap();
        self.net.settle().map_err(|error| format!("{error:#}"))?;
        self.take_events();
        Ok(())
    }

    /// A desk switch joins two ports, and a host on it sends one broadcast.
    fn plug_in_a_loop(&mut self) -> Outcome {
        self.tell("a desk switch joins x1 and x3".into());
        self.net.stop_relays();
        let frame = Ethernet::new(mac(40), MacAddr::BROADCAST).emit(0x88b5, &[0; 46]);
        ["x1", "x3"].iter().for_each(|host| self.net.send(host, &frame).unwrap());
        self.storms_end(&frame)
    }

    /// h4 stops answering for its locks, and asks for others.
    fn abandon_lock(&mut self) -> Outcome {
        let src = mac(*[4, 4, 30, 1].choose(&mut self.rng).unwrap());
        let address = format!("10.0.0.{}", self.rng.random_range(1..8));
        self.tell(format!("h4 falls silent, and sends from {src} as {address}"));
        self.net.silence("h4", true).unwrap();
        for _ in 0..12 {
            self.send("h4", &who_has(src, &address))?;
            self.net.run(250 * MILLISECOND);
        }
        self.net.silence("h4", false).unwrap();
        Ok(())
    }

    fn flap(&mut self) {
        let (host, times) = (self.attacker(), self.rng.random_range(1..40));
        let gap = self.rng.random_range(5..250) * MILLISECOND;
        self.tell(format!("{host} flaps {times} times, {gap:?} apart"));
        for up in [false, true].repeat(times) {
            self.net.set_link(&self.port_of(host), up).unwrap();
            self.net.run(if up { gap } else { MILLISECOND });
        }
    }

    fn restart(&mut self) -> Outcome {
        self.net.kill_controller();
        self.controller_runs = false;
        if self.rng.random_ratio(1, 4) {
            self.tell("the controller dies".into());
            return Ok(());
        }
        self.start_controller()
    }

    fn start_controller(&mut self) -> Outcome {
        let keeps_store: bool = self.rng.random();
        self.tell(format!("a controller starts, with its store: {keeps_store}"));
        if !keeps_store {
            // The switches record neither a back-off nor that a binding is static.
            self.net.lose_store();
            self.challenges = (0, self.net.now());
            if self.roamer == Roamer::Bound {
                self.roamer = Roamer::Learned;
            }
        }
        self.net.start_controller().unwrap();
        self.controller_runs = true;
        self.net.settle().map_err(|error| format!("{error:#}"))
    }

    fn change_rules(&mut self) -> Outcome {
        self.is_lax = !self.is_lax;
        let mut config = self.strict.clone();
        if self.is_lax {
            config.links.plan.clear();
            config.links.checks.insert(LinkCheck::RoundTrip, Use::Off);
        }
        self.tell(format!("the rules are lax: {}", self.is_lax));
        self.challenges = (0, self.net.now());
        let restarts = !self.controller_runs || self.rng.random();
        if restarts {
            self.net.kill_controller();
        }
        self.net.reconfigure(|old| *old = config);
        if restarts {
            self.start_controller()?;
        }
        self.net.settle().map_err(|error| format!("{error:#}"))?;
        // What happened under the old rules is not judged by the new.
        self.forget_crossings();
        self.net.take_events();
        Ok(())
    }

    /// The operator first frees all that attackers may have taken of it since its last move.
    fn move_roamer(&mut self) -> Outcome {
        let (from, to) = (self.port_of("h2"), self.port_of("x2"));
        self.tell(format!("h2 moves from {from} to {to}, and x2 takes its place"));
        // A claim that is open as a host's port goes down succeeds, as the threat model says.
        self.net.stop_relays();
        self.net.run(SECOND);
        for host in ATTACKERS.into_iter().chain(["h2"]) {
            self.net.ask(Request::Unlock { port: self.port_of(host) });
        }
        self.challenges = (0, self.net.now());
        for host in ["h4", "h2"] {
            // Their addresses have been an attacker's, who may have told h1 so.
            self.net.flush_neighbours(host).unwrap();
            let talks = self.net.reaches(host, "10.0.0.1");
            talks.then_some(()).ok_or(format!("rule 5: {host} cannot talk after an unlock"))?;
        }
        self.net.run(20 * MILLISECOND);
        self.net.unplug(&to).unwrap();
        self.net.move_host("h2", &to).unwrap();
        let has_moved = self.net.reaches("h2", "10.0.0.1") || self.net.reaches("h2", "10.0.0.1");
        self.net.move_host("x2", &from).unwrap();
        self.roamer = Roamer::Exposed;
        has_moved.then_some(()).ok_or("rule 5: h2 cannot talk after its move".into())
    }

    fn bind_roamer(&mut self) {
        self.tell("the operator binds h2".into());
        // A binding adds to what the MAC has, which an attacker may have taken in its name.
        if self.roamer == Roamer::Exposed {
            self.net.ask(Request::Unlock { port: self.port_of("h2") });
        }
        let ips = vec![ip("10.0.0.2"), ip("fe80::ff:fe00:2")];
        self.net.ask(Request::Bind { port: self.port_of("h2"), mac: mac(2), ips });
        ["h1", "h2", "h3"].iter().for_each(|host| self.net.flush_neighbours(host).unwrap());
        self.roamer = Roamer::Bound;
    }

    fn run(&mut self) -> Outcome {
        (0..STEPS).try_for_each(|_| self.step().and_then(|()| self.check_rules()))
    }
}

fn seeds() -> Range<u64> {
    let given = std::env::var("SECAP_SEEDS").unwrap_or("12".into());
    let (first, end) = given.split_once("..").unwrap_or(("0", &given));
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_rule_holds_after_every_step() {
    for seed in seeds() {
        let mut world = World::new(seed);
        if let Err(broken) = world.run() {
            world.take_events();
            panic!("{}\nseed {seed} breaks {broken}", world.story.join("\n"));
        }
    }
}
