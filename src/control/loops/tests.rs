use super::*;
use crate::control::testing::*;

#[test]
fn only_a_fresh_probe_closes_a_port_and_only_the_one_that_hears_it() {
    let (mut net, mut loops, mut bindings) =
        (connected_net(""), Loops::default(), Bindings::default());
    let [from, at, late] = ["s1:1", "s2:1", "s2:2"].map(port);
    loops.probe_from(&mut net, &from);
    assert!(settle(&mut net).is_empty(), "a port with no history is discovery's");
    net.ports.note_host(&from);
    loops.probe_from(&mut net, &from);
    let probe = settle(&mut net).remove(0);
    let mut guess = probe.clone();
    guess[20] ^= 1;
    loops.probe_heard(&mut net, &mut bindings, &late, &guess);
    loops.probe_heard(&mut net, &mut bindings, &at, &probe);
    net.env.now += SECOND;
    loops.probe_heard(&mut net, &mut bindings, &late, &probe);
    assert_eq!([&from, &at, &late].map(|id| net.role(id)), [Role::Edge, Role::Blocked, Role::Edge]);
    while let Some(due) = loops.deadline() {
        net.env.now = net.env.now.max(due);
        loops.run_timers(&mut net);
    }
    assert_eq!(net.role(&at), Role::Edge);
}
