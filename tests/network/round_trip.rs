//! The round-trip bound, and the ways that a relay might try to beat it.

use std::sync::{Arc, Mutex};

use secap::{pipeline::p4::Message, testbed::memory::Cable, wire::lldp::Lldp};

use crate::support::*;

const SLOW: Duration = Duration::from_millis(2);

/// Relays slowly between x1 and x3, while `cheat` sees each frame that reaches either and may
/// send another straight back. Returns the round-trip evidence, once the link is rejected.
fn rejected_despite(cheat: impl FnMut(Lldp) -> Option<Lldp> + Send + 'static) -> String {
    let mut net = paper();
    let cheat = Arc::new(Mutex::new(cheat));
    for host in ["x1", "x3"] {
        let cheat = cheat.clone();
        let answer = move |_, frame: &mut Vec<u8>| {
            *frame = cheat.lock().unwrap()(Lldp::parse(frame)?)?.emit("s");
            Some(Duration::ZERO)
        };
        net.relay(host, host, Box::new(answer)).unwrap();
    }
    net.bridge_spares(SLOW);
    net.run(60 * SECOND);
    let events = net.take_events();
    assert_eq!(events.iter().filter(|event| event.kind == "link_verified").count(), 2);
    events.into_iter().find(|event| event.kind == "link_rejected").unwrap().message
}

fn is(lldp: &Lldp, message: Message) -> bool {
    lldp.message == message as u8
}

#[test]
fn guessing_the_answer_early_fails() {
    let guess = |seen: Lldp| {
        is(&seen, Message::Challenge).then_some(Lldp { message: Message::Answer as u8, ..seen })
    };
    assert!(rejected_despite(guess).contains("wrong token"));
}

#[test]
fn reflecting_the_challenge_fails() {
    assert!(
        rejected_despite(|seen| is(&seen, Message::Challenge).then_some(seen))
            .contains("fastest of 256")
    );
}

#[test]
fn holding_an_answer_for_the_next_sample_fails() {
    for with_new_challenge in [false, true] {
        let mut held = None;
        let evidence = rejected_despite(move |seen| {
            if is(&seen, Message::Answer) {
                held = Some(seen);
            }
            let old = held.filter(|_| is(&seen, Message::Challenge))?;
            Some(if with_new_challenge { Lldp { nonce: seen.nonce, ..old } } else { old })
        });
        assert!(evidence.contains(if with_new_challenge {
            "wrong token"
        } else {
            "fastest of 256"
        }));
    }
}

#[test]
fn the_far_switch_answers_only_its_challenge_and_only_once() {
    let mut net = paper();
    for (name, value) in [("rtt_challenge", "7"), ("rtt_answer", "9")] {
        net.ask(Request::SetRegister {
            port: port("s1:4"),
            name: name.into(),
            value: value.into(),
        });
    }
    let mut answer = |nonce| {
        let message = Message::Challenge as u8;
        let challenge = Lldp {
            chassis: mac(9),
            port: 1,
            time_to_live: 6,
            message,
            sequence: 0,
            nonce,
            proof: [0; 32],
        };
        let sent = net.inject(&port("s1:4"), &challenge.emit("s")).unwrap().frames;
        sent.first().map(|(_, frame)| Lldp::parse(frame).unwrap().proof[7])
    };
    assert_eq!([0, 8, 7, 7, 0].map(&mut answer), [None, None, Some(9), None, None]);
}

#[test]
fn a_relay_left_running_for_a_thousand_attempts_never_gets_in() {
    let mut net = paper_with(|config| {
        (config.links.interval, config.links.timeout) = (3600 * SECOND, 7200 * SECOND);
        (config.links.round_trip.samples, config.links.variance.samples) = (4, 3);
        config.hosts.ageing = 1_000_000 * SECOND;
        config.audit.interval = 1_000_000 * SECOND;
    });
    net.bridge_spares(MILLISECOND / 4);
    let mut attempts = 0;
    while attempts < 1000 {
        net.run(36_000 * SECOND);
        for event in net.take_events() {
            assert!(event.kind != "link_verified" || event.port != Some(port("s1:4")));
            attempts += u32::from(event.kind == "link_rejected");
        }
    }
}

#[test]
fn an_hour_of_five_percent_loss_removes_no_link() {
    let cable = Cable { loss: 0.05, ..Cable::default() };
    let mut net = network("linear,4", Options { cable, ..Options::default() }, |_| {});
    net.run(3600 * SECOND);
    assert!(!net.said("link_down") && !net.said("link_rejected"));
}

#[test]
fn a_long_link_works_once_its_bound_is_declared() {
    let mut net = paper();
    net.set_link(&port("s1:2"), false).unwrap();
    net.set_cable(&port("s1:2"), Cable { latency: 20 * MILLISECOND, ..Cable::default() }).unwrap();
    net.run(SECOND);
    net.set_link(&port("s1:2"), true).unwrap();
    assert!(net.wait_until(20 * SECOND, |net| Ok(net.said("link_rejected"))).unwrap());
    net.reconfigure(|config| {
        config.links.round_trip.bounds = [(port("s1:2"), (41 * MILLISECOND).into())].into()
    });
    net.settle().unwrap();
    assert!(net.reaches("h1", "10.0.0.3"));
}

#[test]
fn a_distant_controller_tells_cables_from_relays() {
    let distant = Options { control_latency: 150 * MILLISECOND, ..Options::default() };
    let mut net = network("paper", distant, |_| {});
    net.bridge_spares(SLOW);
    net.run(120 * SECOND);
    let mut events = net.take_events();
    events.retain(|event| event.kind.starts_with("link_"));
    let said: Vec<_> = events.iter().map(|event| event.kind.as_str()).collect();
    assert_eq!(said, ["link_verified", "link_verified", "link_rejected"]);
    assert_eq!(events[2].port, Some(port("s1:4")));
}

#[test]
fn only_a_cabling_plan_stops_a_relay_as_fast_as_a_cable() {
    for (planned, expected) in [(false, LinkState::Verified), (true, LinkState::Rejected)] {
        let mut net = paper();
        let plan = if planned { net.topology().links.clone() } else { Vec::new() };
        net.reconfigure(|config| config.links.plan = plan);
        // The relay's two cables add up to one.
        let half = Cable { latency: Cable::default().latency / 2, ..Cable::default() };
        for end in ["s1:4", "s3:1"] {
            net.set_cable(&port(end), half).unwrap();
        }
        net.bridge_spares(Duration::ZERO);
        net.run(2500 * MILLISECOND);
        assert_eq!(net.link("s1:4"), Some(expected));
        net.greet();
    }
}

/// On real switches a relay through the network takes three times as long as a cable, or more.
#[test]
fn a_link_may_take_twice_as_long_as_the_others_but_not_three_times_at_any_speed() {
    for latency in [9, 18, 51, 150].map(Duration::from_micros) {
        for (times, expected) in [(2, LinkState::Verified), (3, LinkState::Rejected)] {
            let usual = Cable { latency, jitter: latency / 10, loss: 0.0 };
            let mut net = network("paper", Options { cable: usual, ..Options::default() }, |_| {});
            let slower = Cable { latency: latency * times, ..usual };
            net.plug(&port("s1:5"), &port("s3:5"), slower).unwrap();
            let judged =
                |net: &mut Memory| Ok(net.link("s1:5").is_some_and(|it| it != LinkState::Vetting));
            assert!(net.wait_until(20 * SECOND, judged).unwrap());
            assert_eq!(net.link("s1:5"), Some(expected), "{latency:?}");
        }
    }
}
