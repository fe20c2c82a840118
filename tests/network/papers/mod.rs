//! The defences of TopoGuard, LINK-GUARD, SLDP and SPV. Each fault is shown to succeed with its
//! check off, and to be stopped with that check alone on.

mod link_guard;
mod profiles;
mod sldp;
mod spv;
mod topoguard;

use secap::{
    config::{LinkCheck, Profile, Use},
    control::{
        api::{CheckView, Event, LinkView, Severity, Verdict},
        chassis,
    },
    testbed::{Relay, memory::Cable},
    wire::{ethernet, lldp::Lldp},
};

use crate::support::*;

/// The ports of the spare hosts, which no cable joins.
const X1: &str = "s1:4";
const X3: &str = "s3:1";

/// The paper's topology with no defence but these checks.
fn only(checks: &[(LinkCheck, Use)]) -> Memory {
    paper_with(|config| {
        config.profile = Profile::None;
        config.links.checks.extend(checks.iter().copied());
    })
}

fn under(profile: Profile) -> Memory {
    let mut net = paper_with(|config| config.profile = profile);
    net.run(SECOND);
    net
}

fn is_discovery(frame: &[u8]) -> bool {
    matches!(Ethernet::parse(frame), Some((_, ethernet::LLDP | ethernet::SLDP, _)))
}

/// Passes the frames that `picks` accepts.
fn passing(delay: Duration, picks: fn(&[u8]) -> bool) -> Relay {
    Box::new(move |_, frame| picks(frame).then_some(delay))
}

/// Joins the spare hosts by a private channel.
fn relay(net: &mut Memory, delay: Duration, picks: fn(&[u8]) -> bool) {
    net.relay("x1", "x3", passing(delay, picks)).unwrap();
    net.relay("x3", "x1", passing(delay, picks)).unwrap();
}

/// Right in all that can be known without the key.
fn forged(from: &str) -> Vec<u8> {
    let from = port(from);
    let (chassis, port) = (chassis(&from.switch), from.number);
    let hello =
        Lldp { chassis, port, time_to_live: 6, message: 1, sequence: 1, nonce: 1, proof: [9; 32] };
    hello.emit(from.switch.as_str())
}

/// The next discovery frame that reaches a host.
fn overheard(net: &mut Memory, host: &str) -> Vec<u8> {
    net.tap(host).unwrap();
    net.run(SECOND);
    let mut frames = net.receive(host).unwrap().into_iter().map(|got| got.frame);
    frames.rfind(|frame| is_discovery(frame)).expect("no discovery frame came")
}

fn link(net: &mut Memory, at: &str) -> Option<LinkView> {
    net.links().into_iter().find(|link| link.a == port(at) || link.b == port(at))
}

fn state(net: &mut Memory, at: &str) -> Option<LinkState> {
    link(net, at).map(|link| link.state)
}

fn is_verified(net: &mut Memory, at: &str) -> bool {
    state(net, at) == Some(LinkState::Verified)
}

fn word(net: &mut Memory, at: &str, check: LinkCheck) -> CheckView {
    link(net, at).unwrap().checks[check.as_str()].clone()
}

fn events(net: &mut Memory, kind: &str) -> Vec<Event> {
    net.events().unwrap().into_iter().filter(|event| event.kind == kind).collect()
}

/// The ports that events of a kind have named, each once.
fn named(net: &mut Memory, kind: &str) -> Vec<String> {
    let ports = events(net, kind).into_iter().filter_map(|event| Some(event.port?.to_string()));
    ports.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

fn alerts(net: &mut Memory) -> Vec<Event> {
    net.events().unwrap().into_iter().filter(|event| event.severity == Severity::Alert).collect()
}

/// Plays a fault with a check off, alerting and as a gate, and returns the last network.
fn is_stopped_by(check: LinkCheck, fault: impl Fn(&mut Memory)) -> Memory {
    let [_, _, gated] = [Use::Off, Use::Alert, Use::Gate].map(|used| {
        let mut net = only(&[(check, used)]);
        net.run(SECOND);
        assert_eq!(alerts(&mut net), [], "before the fault, with {check} {used}");
        fault(&mut net);
        let got_in = events(&mut net, "link_verified").iter().any(|it| it.message.contains(X3));
        assert_eq!(got_in, used != Use::Gate, "with {check} {used}: {:?}", link(&mut net, X3));
        if used == Use::Alert {
            assert_eq!(word(&mut net, X3, check).verdict, Verdict::Fail);
            assert_ne!(alerts(&mut net), []);
        }
        assert!(is_verified(&mut net, "s1:2") && is_verified(&mut net, "s3:2"));
        net
    });
    gated
}
