use super::*;
use crate::control::{net::Net, store::Store, testing::*};

#[test]
fn a_role_follows_from_the_block_the_link_and_the_plan() {
    let mut net = net("links: {plan: [[s1:2, s2:1]]}");
    let (id, planned) = (port("s1:1"), port("s1:2"));
    let roles = [&id, &planned, &port("s1:9")].map(|id| net.role(id));
    assert_eq!(roles, [Role::Edge, Role::Vetting, Role::Blocked]);
    net.ports.attach(&id, Attachment::Verified { peer: port("s2:2"), on_tree: true });
    assert_eq!(net.role(&id), Role::Link);
    net.ports.set_blocked(&id, true);
    assert_eq!(net.role(&id), Role::Blocked);
}

#[test]
fn the_operators_mode_overrules_the_ports_and_that_the_switchs() {
    let mut net = net("ports: {s1:1: {mode: multi-host}}");
    let ids = ["s1:1", "s1:2", "s2:1"].map(port);
    net.ports.set_default_mode(&mut net.env, &ids[0].switch, Mode::Secure);
    assert_eq!(ids.each_ref().map(|id| net.mode(id)), [Mode::MultiHost, Mode::Secure, Mode::Open]);
    net.ports.set_mode(&ids[0], Mode::Open);
    assert_eq!(net.mode(&ids[0]), Mode::Open);
}

#[test]
fn a_back_off_doubles_and_follows_its_port_to_a_new_peer() {
    let (mut net, [a, b, c]) = (net(""), ["s1:1", "s2:1", "s2:2"].map(port));
    let waits = [&b, &b, &c].map(|peer| net.ports.back_off(&net.env, [&a, peer]).as_secs());
    assert_eq!(waits, [1, 2, 4]);
    net.env.now += 4 * SECOND;
    assert_eq!(net.ports.next_attempt(&net.env, [&a, &c]), None);
}

#[test]
fn a_penalty_outlives_a_restart_and_ends_by_itself() {
    let (Net { mut env, mut fabric, mut ports }, id) = (net("profile: link-guard"), port("s1:1"));
    ports.penalise(&mut env, &id, "a test");
    ports.program(&mut env, &mut fabric, &id, Bound::default());
    (env.store, ports) = (Store::new(env.store.take_unsaved()), Ports::default());
    ports.restore(&env).unwrap();
    assert_eq!(ports.role(&env, &id), Role::Blocked);
    env.now = ports.deadline().unwrap();
    ports.run_timers(&mut env);
    assert_eq!(ports.role(&env, &id), Role::Edge);
}
