//! `links.admit: approve`: a new link waits, closed, for an operator.

use secap::{
    config::Admit,
    control::ask::{Ask, Asks},
};

use crate::support::{Duration, LinkState, Profile, Role, SECOND, paper, port};
use crate::support::{Memory, Network, Request, Shorthand as _};

pub fn require_approval(net: &mut Memory) {
    let mut settings = net.settings();
    settings.edge.vetting.admit = Admit::Approve;
    net.apply(settings);
}

fn approve(net: &mut Memory, at: &str) -> Result<(), String> {
    Asks::ask(net, Ask::Approve { port: port(at) }).map(drop).map_err(|error| error.to_string())
}

fn waiting(net: &mut Memory) -> Vec<String> {
    let links = net.link_details().unwrap().into_iter();
    links.filter(|link| link.waiting).map(|link| link.a.to_string()).collect()
}

/// The paper's network, whose cables were in use already, with a new one.
fn with_a_new_cable() -> Memory {
    let mut net = paper();
    require_approval(&mut net);
    net.plug(&port("s1:5"), &port("s3:5"), Default::default()).unwrap();
    net.run(5 * SECOND);
    net
}

#[test]
fn a_new_link_waits_closed_with_one_alert_until_it_is_approved() {
    let mut net = with_a_new_cable();
    net.run(60 * SECOND);
    assert_eq!(waiting(&mut net), ["s1:5"]);
    assert_eq!(
        [net.role("s1:5"), net.role("s3:5"), net.role("s1:2")],
        [Role::Vetting, Role::Vetting, Role::Link]
    );
    let alerts: Vec<_> =
        net.take_events().into_iter().filter(|it| it.kind == "link_waiting").collect();
    assert!(matches!(&alerts[..], [one] if one.message.ends_with("`secap links approve s1:5`")));
    approve(&mut net, "s3:5").unwrap();
    assert_eq!((net.role("s1:5"), waiting(&mut net)), (Role::Link, vec![]));
    net.greet();
}

#[test]
fn an_approval_outlives_flaps_and_restarts_but_not_an_unlock() {
    let mut net = with_a_new_cable();
    approve(&mut net, "s1:5").unwrap();
    for unlocks in [false, true] {
        ["s1:5", "s1:2"].iter().for_each(|end| net.set_link(&port(end), false).unwrap());
        net.run(SECOND);
        net.kill_controller();
        net.start_controller().unwrap();
        net.run(SECOND);
        if unlocks {
            net.request(Request::Unlock { port: port("s3:5") }).unwrap();
        }
        ["s1:5", "s1:2"].iter().for_each(|end| net.set_link(&port(end), true).unwrap());
        net.run(3 * SECOND);
        assert_eq!(net.role("s1:2"), Role::Link);
        assert_eq!(net.role("s1:5") == Role::Link, !unlocks);
    }
}

#[test]
fn an_approval_is_of_one_pair_of_ports_and_spares_it_no_check() {
    let mut net = with_a_new_cable();
    approve(&mut net, "s1:5").unwrap();
    let slow = secap::testbed::memory::Cable { latency: SECOND / 1000, ..Default::default() };
    for (far, cable, state) in
        [("s2:5", Default::default(), LinkState::Vetting), ("s3:5", slow, LinkState::Rejected)]
    {
        net.unplug(&port("s1:5")).unwrap();
        net.run(10 * SECOND);
        net.plug(&port("s1:5"), &port(far), cable).unwrap();
        net.run(Duration::from_millis(1500));
        assert_eq!(net.link("s1:5"), Some(state));
    }
}

#[test]
fn only_a_link_that_waits_can_be_approved() {
    let mut net = with_a_new_cable();
    net.bridge_spares(SECOND / 1000);
    net.run(10 * SECOND);
    for (at, cause) in [
        ("s1:1", "it has no link"),
        ("s1:2", "already in use"),
        ("s1:4", "no link waits at s1:4"),
        ("s1:77", "has no port"),
    ] {
        assert!(approve(&mut net, at).unwrap_err().contains(cause), "{at}");
    }
}

#[test]
fn a_link_that_got_in_with_no_defence_is_new_when_they_return() {
    let mut net = with_a_new_cable();
    net.request(Request::SetProfile { profile: Profile::None }).unwrap();
    net.run(2 * SECOND);
    assert_eq!(net.role("s1:5"), Role::Link);
    net.request(Request::SetProfile { profile: Profile::Layered }).unwrap();
    net.run(3 * SECOND);
    assert_eq!(waiting(&mut net), ["s1:5"]);
}
