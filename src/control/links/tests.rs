use super::{standing::Pass, table::Heard, *};
use crate::{
    config::Profile,
    control::{store::Store, testing::*},
    pipeline::tables::Standing,
};

/// Every gate of this profile gives its verdict at once.
const QUICK: &str = "profile: topoguard";

struct Bench {
    net: Net,
    links: Links,
    id: LinkId,
}

impl Bench {
    fn new(yaml: &str) -> Self {
        let id = LinkId::new(&port("s1:2"), &port("s2:1"));
        Self { net: connected_net(yaml), links: Links::new(Key([1; 32])), id }
    }

    fn step(&mut self, event: Event) {
        self.links.step(&mut self.net, &Hosts::default(), &self.id, event);
    }

    fn hear(&mut self) {
        self.links.table.add(&self.id).unwrap().heard = [Some(Heard::at(self.net.env.now)); 2];
        self.step(Event::Heard);
    }

    fn restore(&mut self) {
        let mut earlier = Self::new(QUICK);
        earlier.hear();
        earlier.links.save(&mut earlier.net.env.store);
        self.net.env.store = Store::new(earlier.net.env.store.take_unsaved());
        self.links.restore(&mut self.net, &Hosts::default()).unwrap();
    }

    fn inherit(&mut self) {
        let row = Standing {
            answer: 1,
            secret: 2,
            profile: Profile::Topoguard,
            passed: 0,
            round_trip: 0,
        };
        self.links.inherit(&mut self.net, &Hosts::default(), &self.id, true, row);
    }

    fn is_link(&self) -> bool {
        self.id.ends().iter().any(|end| self.net.role(end) == Role::Link)
    }
}

#[test]
fn heard_restored_and_inherited_links_meet_the_same_rules() {
    let backed_off =
        |bench: &mut Bench| _ = bench.net.ports.back_off(&bench.net.env, bench.id.ends());
    let with_history = |bench: &mut Bench| bench.net.ports.note_host(bench.id.ends()[1]);
    let cases = [
        (QUICK, (|_| {}) as fn(&mut Bench), true),
        ("profile: topoguard\nlinks: {plan: [[s1:2, s2:1]]}", |_| {}, true),
        ("profile: topoguard\nlinks: {plan: [[s1:2, s2:2]]}", |_| {}, false),
        ("profile: topoguard\nlinks: {checks: {round_trip: gate}}", |_| {}, false),
        ("profile: layered", |_| {}, false),
        (QUICK, backed_off, false),
        (QUICK, with_history, false),
    ];
    for (case, (yaml, prepare, expected)) in cases.into_iter().enumerate() {
        for (way, arrive) in [Bench::hear, Bench::restore, Bench::inherit].into_iter().enumerate() {
            let mut bench = Bench::new(yaml);
            prepare(&mut bench);
            arrive(&mut bench);
            assert_eq!(bench.is_link(), expected, "case {case}, way {way}");
        }
    }
}

#[test]
fn a_gate_that_was_off_when_a_link_passed_is_still_owed() {
    let mut bench = Bench::new("");
    bench.links.table.add(&bench.id);
    bench.step(Event::Resumed(Pass { profile: Profile::Layered, passed: 0, secret: 1 }));
    assert!(!bench.is_link());
}

#[test]
fn an_attempt_that_is_cut_short_counts_and_a_link_that_was_in_use_does_not() {
    for (yaml, failures) in [("", 1), (QUICK, 0)] {
        let mut bench = Bench::new(yaml);
        bench.hear();
        bench.step(Event::Lost { at: &port("s1:2"), cause: "a test" });
        assert_eq!(bench.net.ports.failures(bench.id.ends()), failures);
    }
}

#[test]
fn a_gate_that_fails_takes_a_verified_link_out_of_use() {
    let mut bench = Bench::new(QUICK);
    bench.hear();
    bench.step(Event::GateFailed { check: "stealth", evidence: "a test" });
    assert!(bench.links.table.is(&bench.id, LinkState::Rejected));
    assert_eq!(bench.id.ends().map(|end| bench.net.role(end)), [Role::Vetting; 2]);
}
