//! The switch's variance verdict, against an exact reference.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use secap::{
    config::{CPU_PORT, Settings, VarianceConfig, VarianceRule},
    pipeline::{
        self, Report, Variance,
        tables::{self, Enforced, Policy, PortRole},
    },
    softswitch::{Device, Output},
    testbed::memory::Cable,
    wire::lldp::Lldp,
};

use crate::support::*;

/// S³ times the variance, from its definition.
fn scaled_variance(intervals: &[u64]) -> u128 {
    let (count, sum) = (intervals.len() as u64, intervals.iter().sum::<u64>());
    intervals.iter().map(|&x| u128::from((x * count).abs_diff(sum)).pow(2)).sum()
}

/// The paper's rule: the variance differs from the baseline by no more than the tolerance.
fn reference(intervals: &[u64], rule: &VarianceConfig) -> Variance {
    let variance = scaled_variance(intervals);
    let baseline = u128::from(rule.baseline) * (intervals.len() as u128).pow(3);
    let close = variance.abs_diff(baseline) * 100 <= baseline * u128::from(rule.tolerance);
    if close || (!rule.two_sided && variance < baseline) { Variance::Pass } else { Variance::Fail }
}

struct Bench {
    device: Device,
    round: u32,
    sequence: u32,
    clock: u64,
}

impl Bench {
    fn new(clock: u64) -> Self {
        let mut device = Device::new(CPU_PORT);
        device.set_pipeline(&pipeline::forwarding_config()).unwrap();
        let policy = Policy {
            mode: Mode::Open,
            enforced: Enforced::ALL,
            trust_dhcp: false,
            trust_router: false,
            full: false,
            dhcp_server: None,
        };
        for (slot, content) in
            [tables::port_policy(1, Some(policy)), tables::port_role(1, Some(PortRole::Vetting))]
        {
            device.write(&slot.update(false, content.as_ref())).unwrap();
        }
        Self { device, round: 0, sequence: u32::MAX - 5, clock }
    }

    fn start(&mut self, rule: &VarianceConfig) {
        self.round += 1;
        let (slot, content) = tables::variance_rule(1, Some((self.round, rule)));
        self.device.write(&slot.update(self.round > 1, content.as_ref())).unwrap();
        assert_eq!(self.hello_after(12_345), Variance::Pending);
    }

    fn hello_after(&mut self, micros: u64) -> Variance {
        (self.clock, self.sequence) = (self.clock + micros, self.sequence.wrapping_add(1));
        let sequence = self.sequence;
        let hello = Lldp {
            chassis: mac(1),
            port: 1,
            time_to_live: 6,
            message: 1,
            sequence,
            nonce: 1,
            proof: [0; 32],
        };
        let mut verdict = None;
        self.device.receive(
            1,
            &hello.emit("s"),
            Duration::from_micros(self.clock),
            &mut |output| {
                if let Output::PacketIn(packet) = output {
                    verdict = Variance::from_number(Report::read(&packet).unwrap().detail.into());
                }
            },
        );
        verdict.unwrap()
    }

    fn judge(&mut self, intervals: &[u64], rule: &VarianceConfig) -> Variance {
        self.start(rule);
        let mut verdicts: Vec<_> = intervals.iter().map(|&x| self.hello_after(x)).collect();
        let last = verdicts.pop().unwrap();
        assert!(verdicts.iter().all(|&verdict| verdict == Variance::Pending));
        last
    }
}

#[test]
fn the_verdict_equals_the_reference_for_every_sample_size() {
    let mut rng = StdRng::seed_from_u64(3);
    // The 48-bit clock wraps along the way.
    let mut bench = Bench::new((1 << 48) - 50_000_000_000);
    let mut passes = 0;
    for samples in 3..=500u32 {
        let longest = (1000.0 * 30_000f64.powf(rng.random_range(0.01..1.0))) as u64;
        let longest = if samples % 50 == 0 { 30_000_000 } else { longest };
        let shortest = rng.random_range(1000..longest);
        let intervals: Vec<u64> =
            (0..samples).map(|_| rng.random_range(shortest..=longest)).collect();
        let (tolerance, two_sided) = (rng.random_range(10..100u32), rng.random());

        // A baseline within one step of where the verdict turns, on either side.
        let edge = if two_sided && rng.random() { 100 - tolerance } else { 100 + tolerance };
        let turning =
            scaled_variance(&intervals) * 100 / (u128::from(samples).pow(3) * u128::from(edge));
        let baseline = (turning as u64 + rng.random_range(0..=1)).max(1);
        let rule = VarianceConfig { samples, baseline, tolerance, two_sided, ..Default::default() };
        let verdict = bench.judge(&intervals, &rule);
        assert_eq!(verdict, reference(&intervals, &rule), "{rule:?}");
        passes += u32::from(verdict == Variance::Pass);
    }
    assert!(bench.clock > 1 << 48);
    assert!((150..350).contains(&passes), "{passes} of 498 passed");
}

#[test]
fn a_variance_exactly_at_the_tolerance_passes() {
    // Their variance is 1,500,000 µs².
    let intervals = [1000, 4000, 4000, 3000];
    let rule =
        |baseline| VarianceConfig { samples: 4, baseline, two_sided: true, ..Default::default() };
    let mut bench = Bench::new(0);
    let verdicts =
        [999_999, 1_000_000, 3_000_000, 3_000_001].map(|it| bench.judge(&intervals, &rule(it)));
    assert_eq!(verdicts, [Variance::Fail, Variance::Pass, Variance::Pass, Variance::Fail]);
}

#[test]
fn the_gap_left_by_a_lost_frame_is_no_interval() {
    let mut bench = Bench::new(0);
    bench.start(&VarianceConfig { samples: 3, baseline: 1, ..Default::default() });
    bench.hello_after(5000);
    bench.sequence += 1;
    let verdicts = [10_000, 5000, 5000].map(|micros| bench.hello_after(micros));
    assert_eq!(verdicts, [Variance::Pending, Variance::Pending, Variance::Pass]);
}

#[test]
fn a_jittery_relay_fails_where_honest_links_pass() {
    for (profile, expected) in
        [(Profile::None, LinkState::Verified), (Profile::Secap, LinkState::Rejected)]
    {
        let mut net = paper_with(|config| config.profile = profile);
        let variance = VarianceConfig { samples: 30, baseline: 100_000, ..Default::default() };
        net.ask(Request::SetVariance { variance });
        for (from, to) in [("x1", "x3"), ("x3", "x1")] {
            let mut rng = StdRng::seed_from_u64(5);
            net.relay(from, to, Box::new(move |_, _| Some(rng.random_range(0..5) * MILLISECOND)))
                .unwrap();
        }
        let decided = net.wait_until(5 * SECOND, |net| Ok(net.link("s1:4") == Some(expected)));
        assert!(decided.unwrap(), "{profile}");

        net.ask(Request::Block { port: port("s1:2") });
        net.ask(Request::Unblock { port: port("s1:2") });
        net.run(2 * SECOND);
        assert_eq!(net.link("s1:2"), Some(LinkState::Verified));
    }
}

fn first_verdict(net: &mut Memory, at: &str) -> LinkState {
    let is_judged = |net: &mut Memory| Ok(net.link(at).is_some_and(|it| it != LinkState::Vetting));
    assert!(net.wait_until(10 * SECOND, is_judged).unwrap());
    net.link(at).unwrap()
}

/// Whether the `secap` profile admits a relay whose delay is drawn from this range of µs.
fn admits(settings: impl FnOnce(&mut Settings), delays: std::ops::Range<u32>) -> bool {
    let mut topology = Topology::paper();
    topology.config.profile = Profile::Secap;
    let mut all = Settings::from(topology.config.clone());
    settings(&mut all);
    topology.config = all.config;
    // A controller that is far less steady than any relay here.
    let options = Options { control_jitter: 3 * MILLISECOND, ..Options::default() };
    let mut net = Memory::with_edge(topology, all.edge, options).unwrap();
    net.settle().unwrap();
    for (from, to) in [("x1", "x3"), ("x3", "x1")] {
        let (mut rng, delays) = (StdRng::seed_from_u64(5), delays.clone());
        let delay =
            move |_, _: &mut Vec<u8>| Some(rng.random_range(delays.clone()) * MILLISECOND / 1000);
        net.relay(from, to, Box::new(delay)).unwrap();
    }
    first_verdict(&mut net, "s1:4") == LinkState::Verified
}

#[test]
fn with_no_setting_changed_a_relays_jitter_is_seen_through_the_controllers() {
    assert!(!admits(|_| {}, 1000..1200));
    assert!(admits(|_| {}, 1000..1001));
    assert!(admits(|it| it.config.links.variance.baseline = 10_000, 1000..1200));
}

#[test]
fn the_papers_rule_learns_its_baseline_too_and_sees_only_much_jitter() {
    let paper = |it: &mut Settings| it.edge.vetting.variance_rule = Some(VarianceRule::Paper);
    assert!(admits(paper, 1000..1200));
    assert!(!admits(paper, 1000..9000));
}

/// A network whose cables, and one more at s1:5, wait for a busy machine most of the time.
fn busy_network_admits(seed: u64, own_jitter: u32) -> bool {
    let options = Options { seed, ..Options::default() };
    let mut net = network("paper", options, |config| config.profile = Profile::Secap);
    for (side, (from, to)) in (0..).zip([("x1", "x3"), ("x3", "x1")]) {
        let mut rng = StdRng::seed_from_u64(2 * seed + side);
        let delay = move |_, _: &mut Vec<u8>| {
            let queue = if rng.random_ratio(2, 3) { rng.random_range(0..2000) } else { 0 };
            Some((queue + rng.random_range(0..=own_jitter)) * MILLISECOND / 1000)
        };
        net.relay(from, to, Box::new(delay)).unwrap();
    }
    first_verdict(&mut net, "s1:4") == LinkState::Verified
}

#[test]
fn queues_neither_fail_a_cable_nor_hide_a_relay() {
    for seed in 0..4 {
        assert!(busy_network_admits(seed, 0) && !busy_network_admits(seed, 100), "{seed}");
    }
}

#[test]
fn a_new_link_is_held_to_what_the_others_show_at_that_moment() {
    let unsteady = Cable { jitter: 250 * MILLISECOND / 1000, ..Default::default() };
    for (are_all_unsteady, expected) in [(true, LinkState::Verified), (false, LinkState::Rejected)]
    {
        let mut net = paper_with(|config| config.profile = Profile::Secap);
        for end in ["s1:2", "s2:3"].iter().filter(|_| are_all_unsteady) {
            net.set_cable(&port(end), unsteady).unwrap();
        }
        net.plug(&port("s1:5"), &port("s3:5"), unsteady).unwrap();
        assert_eq!(first_verdict(&mut net, "s1:5"), expected);
        let shown = if are_all_unsteady { "pass" } else { "fail" };
        let verdicts = ["s1:5", "s3:5"].map(|end| net.register(end, "vet_verdict"));
        assert!(verdicts.iter().any(|it| it == shown), "{verdicts:?}");
    }
}

#[test]
fn a_relay_gains_nothing_while_the_other_links_cannot_be_measured() {
    let mut net = paper_with(|config| config.profile = Profile::Secap);
    net.set_control_channel("s2", false).unwrap();
    let relay = Cable { jitter: MILLISECOND / 4, ..Default::default() };
    net.plug(&port("s1:5"), &port("s3:5"), relay).unwrap();
    assert_eq!(first_verdict(&mut net, "s1:5"), LinkState::Rejected);
}

#[test]
fn the_links_that_give_the_baseline_fall_quiet_after_the_verdict() {
    let mut net = paper_with(|config| config.profile = Profile::Secap);
    net.watch(&port("s1:2")).unwrap();
    net.plug(&port("s1:5"), &port("s3:5"), Default::default()).unwrap();
    net.run(5 * SECOND);
    assert!(net.watch(&port("s1:2")).unwrap().len() > 150);
    net.run(5 * SECOND);
    assert!(net.watch(&port("s1:2")).unwrap().len() < 10);
}

#[test]
fn a_few_stalls_do_not_fail_a_cable() {
    let mut net = paper_with(|config| config.profile = Profile::Secap);
    for (from, to) in [("x1", "x3"), ("x3", "x1")] {
        let mut count = 0;
        let stall = move |_, _: &mut Vec<u8>| {
            count += 1;
            Some(if count % 20 == 0 { 4 * MILLISECOND } else { Duration::ZERO })
        };
        net.relay(from, to, Box::new(stall)).unwrap();
    }
    net.run(5 * SECOND);
    assert!(net.link("s1:4") == Some(LinkState::Verified) && !net.said("link_rejected"));
}

#[test]
fn under_layered_only_a_very_unsteady_link_raises_an_alert() {
    for (jitter, alerts) in [(MILLISECOND / 20, false), (2 * MILLISECOND, true)] {
        let mut net = paper_with(|config| config.links.round_trip.bound = Some(10 * MILLISECOND));
        net.run(SECOND);
        let cable = Cable { jitter, ..Default::default() };
        net.plug(&port("s1:5"), &port("s3:5"), cable).unwrap();
        net.run(10 * SECOND);
        assert_eq!(
            (net.said("link_suspect"), net.link("s1:5")),
            (alerts, Some(LinkState::Verified))
        );
    }
}

#[test]
fn the_baseline_follows_the_links_that_are_up_but_only_so_far() {
    for (micros, expected) in [(80, LinkState::Verified), (800, LinkState::Rejected)] {
        let mut net = paper_with(|config| config.profile = Profile::Secap);
        let cable = Cable { jitter: micros * MILLISECOND / 1000, ..Default::default() };
        ["s1:2", "s2:3"].iter().for_each(|end| net.set_cable(&port(end), cable).unwrap());
        net.run(20 * SECOND);
        net.plug(&port("s1:5"), &port("s3:5"), cable).unwrap();
        assert_eq!(first_verdict(&mut net, "s1:5"), expected);
        assert_eq!(net.said("link_rejected"), expected == LinkState::Rejected);
        assert_eq!(net.link("s1:2"), Some(LinkState::Verified));
    }
}
