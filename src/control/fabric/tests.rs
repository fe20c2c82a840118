use super::*;
use crate::{
    control::{net::Net, testing::*},
    pipeline::{Registers, tables::PortRole},
    wire::Vlan,
};

/// The number of updates in each write that a flush sends.
fn writes(net: &mut Net) -> Vec<usize> {
    net.fabric.flush(&mut net.env);
    let commands = net.fabric.take_commands().into_iter();
    let write = |command| match command {
        Command::Write { updates, .. } => Some(updates.len()),
        _ => None,
    };
    commands.filter_map(write).collect()
}

#[test]
fn only_a_difference_is_written_and_one_write_at_a_time() {
    let (mut net, s1) = (connected_net(""), port("s1:1").switch);
    net.fabric.intend(
        &s1,
        [tables::report_session(), tables::scoped::announced(Vlan::NONE.with(mac(1)), true)],
    );
    assert_eq!(writes(&mut net), [1]);
    net.fabric.intend(&s1, [tables::scoped::announced(Vlan::NONE.with(mac(2)), true)]);
    assert!(writes(&mut net).is_empty());
    net.fabric.written(&mut net.env, &s1, &[]);
    assert_eq!(writes(&mut net), [1]);
}

#[test]
fn nothing_is_written_until_every_switch_is_read_or_the_wait_is_over() {
    let (mut net, s1) = (net(""), port("s1:1").switch);
    net.fabric.connected(&net.env, &s1);
    settle(&mut net);
    assert_eq!(net.fabric.held(&s1).map(|held| held.iter().count()), Some(0));
    net.env.now += GATHERING;
    settle(&mut net);
    assert_eq!(net.fabric.take_news(), Some(News::Ready(s1)));
}

#[test]
fn a_role_waits_for_its_ports_locks() {
    let (mut net, id) = (connected_net(""), port("s1:1"));
    net.fabric.intend_locks(&mut net.env, &id, Registers::locks(Some(mac(1)), &[], true));
    net.fabric.intend(&id.switch, [tables::port_role(1, Some(PortRole::Edge(None)))]);
    assert!(writes(&mut net).is_empty());
    net.fabric.close_channel(&id);
    assert_eq!(writes(&mut net), [1]);
}

#[test]
fn a_barrier_opens_with_the_write_or_names_the_switch_that_is_late() {
    for is_late in [false, true] {
        let (mut net, s1) = (connected_net(""), port("s1:1").switch);
        while net.fabric.take_news().is_some() {}
        net.fabric.intend(&s1, [tables::scoped::announced(Vlan::NONE.with(mac(1)), true)]);
        net.fabric.once_written_to(&net.env, &s1, Then::Confirm(7));
        writes(&mut net);
        assert_eq!(net.fabric.take_news(), None);
        match is_late {
            true => net.env.now += 8 * SECOND,
            false => net.fabric.written(&mut net.env, &s1, &[]),
        }
        writes(&mut net);
        let late = is_late.then_some(s1);
        assert_eq!(net.fabric.take_news(), Some(News::Confirmed { request: 7, late }));
    }
}

#[test]
fn with_a_shared_store_a_frame_waits_for_the_records_before_it() {
    for is_stored in [true, false] {
        let (mut net, id) = (connected_net(""), port("s1:1"));
        net.env.store.note_stored(0);
        net.env.store.save("lease", &id, Some(1));
        net.fabric.once_written_to(
            &net.env,
            &id.switch,
            Then::Deliver(Vlan::NONE.with(id.clone()), vec![7]),
        );
        assert!(settle(&mut net).is_empty());
        net.env.store.take_unsaved();
        assert!(settle(&mut net).is_empty());
        if !is_stored {
            net.env.now += 8 * SECOND;
            assert!(settle(&mut net).is_empty());
        }
        net.env.store.note_stored(1);
        assert_eq!(settle(&mut net).len(), usize::from(is_stored));
    }
}
