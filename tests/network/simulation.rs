//! Seeded random schedules of faults, moves and attacks. The security rules hold at each step,
//! and the network converges afterwards. `SECAP_SCHEDULES` sets how many are run, and
//! `SECAP_SEED` runs that one alone and tells its story.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::testbed::{Host, memory::Faults};

use crate::support::*;

const STEPS: usize = 14;
const SWITCHES: [&str; 3] = ["s1", "s2", "s3"];
const HONEST: [&str; 3] = ["h1", "h2", "h3"];

struct Schedule {
    net: Memory,
    rng: StdRng,
    controller_runs: bool,
    dead: Vec<&'static str>,
    /// Where h2 is, and the free port that it may move to.
    h2_ports: [PortId; 2],
    spoofs: Vec<(&'static str, Vec<u8>)>,
    story: Vec<String>,
}

impl Schedule {
    /// The paper's network closed into a ring, with one more edge port.
    fn new(seed: u64) -> Self {
        let paper = Topology::paper();
        let spare = Host { name: "x2".into(), port: port("s3:5"), mac: mac(20), ips: Vec::new() };
        let hosts = [paper.hosts, vec![spare]].concat();
        let links = [paper.links, vec![[port("s1:5"), port("s3:4")]]].concat();
        let topology = Topology::new("ring", hosts, links, Config::default()).unwrap();
        let options = Options {
            seed,
            port_status: seed.is_multiple_of(2),
            control_jitter: MILLISECOND,
            ..Options::default()
        };
        let mut net = Memory::new(topology, options).unwrap();
        net.settle().unwrap();
        net.unplug(&port("s3:5")).unwrap();
        net.greet();
        HONEST.iter().for_each(|host| net.tap(host).unwrap());
        let spoofs = vec![
            ("h4", who_has(mac(4), "10.0.0.1")),
            ("h4", who_has(mac(9), "10.0.0.9")),
            ("h4", to_h3(mac(1), "10.0.0.1")),
            ("x1", who_has(mac(1), "10.0.0.1")),
            ("x3", to_h3(mac(8), "10.0.0.1")),
        ];
        let (rng, h2_ports) = (StdRng::seed_from_u64(seed), [port("s2:2"), port("s3:5")]);
        Self {
            net,
            rng,
            controller_runs: true,
            dead: Vec::new(),
            h2_ports,
            spoofs,
            story: Vec::new(),
        }
    }

    fn disturb(&mut self) {
        let (net, rng) = (&mut self.net, &mut self.rng);
        let switch = *SWITCHES.choose(rng).unwrap();
        let step = match rng.random_range(0..9) {
            0 if self.controller_runs => {
                net.kill_controller();
                self.controller_runs = false;
                "the controller dies".into()
            }
            0 | 1 if !self.controller_runs => {
                net.start_controller().unwrap();
                self.controller_runs = true;
                "the controller starts".into()
            }
            2 if !self.dead.contains(&switch) => {
                net.kill_switch(switch).unwrap();
                self.dead.push(switch);
                format!("{switch} dies")
            }
            1..=3 => {
                let Some(switch) = self.dead.pop() else { return };
                net.start_switch(switch).unwrap();
                format!("{switch} starts")
            }
            4 => {
                let up = rng.random();
                net.set_control_channel(switch, up).unwrap();
                format!("{switch}'s channel is up: {up}")
            }
            5 => {
                let ([end, _], up) =
                    (net.topology().links.choose(rng).unwrap().clone(), rng.random());
                net.set_link(&end, up).unwrap();
                format!("{end} is up: {up}")
            }
            6 => {
                let [lost_packet_outs, lost_packet_ins, failed_writes] =
                    [(); 3].map(|()| rng.random_range(0.0..0.1));
                net.faults = Faults { lost_packet_outs, lost_packet_ins, failed_writes };
                format!("{:?}", net.faults)
            }
            7 => {
                self.h2_ports.swap(0, 1);
                net.move_host("h2", &self.h2_ports[0]).unwrap();
                format!("h2 moves to {}", self.h2_ports[0])
            }
            _ => {
                net.bridge_spares(2 * MILLISECOND);
                "a relay starts".into()
            }
        };
        self.story.push(format!("{:?}: {step}", self.net.now()));
    }

    /// Lets some time pass, with attacks and honest broadcasts all through it.
    fn pass_time(&mut self) {
        let span = Duration::from_micros(10f64.powf(self.rng.random_range(2.5..6.3)) as u64);
        for _ in 0..3 {
            for (host, frame) in &self.spoofs {
                self.net.send(host, frame).unwrap();
            }
            self.net.send("h2", &who_has(mac(2), "10.0.0.2")).unwrap();
            self.net.run(span / 3);
        }
    }

    fn check_rules(&mut self) -> Result<(), String> {
        for host in HONEST {
            for got in self.net.receive(host).unwrap() {
                if let Some((from, _)) = self.spoofs.iter().find(|(_, frame)| *frame == got.frame) {
                    return Err(format!("a spoofed frame from {from} reached {host}"));
                }
            }
        }
        let fake = |event: &secap::control::api::Event| {
            event.kind == "link_verified" && event.port == Some(port("s1:4"))
        };
        let events = self.net.take_events();
        let told = events.iter().filter(|event| event.kind != "drop");
        self.story.extend(told.map(|event| format!("    {:?} {}", event.port, event.message)));
        self.story.push(format!("    {} looped so far", self.net.counters().looped));
        if events.iter().any(fake) { Err("the relay was verified".into()) } else { Ok(()) }
    }

    fn heal(&mut self) -> Result<(), String> {
        let net = &mut self.net;
        net.faults = Faults::default();
        net.stop_relays();
        self.dead.drain(..).for_each(|switch| net.start_switch(switch).unwrap());
        SWITCHES.iter().for_each(|switch| net.set_control_channel(switch, true).unwrap());
        net.topology().links.clone().iter().for_each(|[end, _]| net.set_link(end, true).unwrap());
        if !self.controller_runs {
            net.start_controller().unwrap();
        }
        net.run(3 * SECOND);
        net.settle().map_err(|error| error.to_string())?;
        for (host, address) in
            [("h2", "10.0.0.1"), ("h2", "10.0.0.3"), ("h1", "10.0.0.3"), ("h4", "10.0.0.2")]
        {
            net.flush_neighbours(host).unwrap();
            if !(net.reaches(host, address) || net.reaches(host, address)) {
                return Err(format!("{host} cannot reach {address}"));
            }
        }

        // A new controller reads everything back, and must find nothing to write.
        net.run(8 * SECOND);
        let updates = net.counters().updates;
        net.kill_controller();
        net.start_controller().unwrap();
        net.settle().map_err(|error| error.to_string())?;
        match (net.counters().updates - updates, net.counters().looped) {
            (0, 0) => Ok(()),
            (updates, looped) => {
                Err(format!("{updates} entries were wrong, and {looped} frames looped"))
            }
        }
    }

    fn run(&mut self) -> Result<(), String> {
        for _ in 0..STEPS {
            self.disturb();
            self.pass_time();
            self.check_rules()?;
        }
        self.heal()?;
        self.check_rules()
    }
}

#[test]
fn the_rules_hold_and_the_switches_converge() {
    if let Ok(seed) = std::env::var("SECAP_SEED") {
        let mut schedule = Schedule::new(seed.parse().unwrap());
        return assert_eq!(schedule.run(), Ok(()), "{}", schedule.story.join("\n"));
    }
    let schedules = std::env::var("SECAP_SCHEDULES").map_or(16, |count| count.parse().unwrap());
    let failures: Vec<_> =
        (0..schedules).filter_map(|seed| Some((seed, Schedule::new(seed).run().err()?))).collect();
    assert_eq!(failures, []);
}
