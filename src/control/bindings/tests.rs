use super::*;
use crate::{
    control::testing::{self, SECOND, net, port, said},
    wire::Vlan,
};

fn mac(n: u8) -> Mac {
    Vlan::NONE.with(testing::mac(n))
}

fn ip(n: u32) -> Ip {
    Vlan::NONE.with(IpAddr::V4((0x0a00_0000 + n).into()))
}

fn host(at: &PortId, source: Source, n: u8) -> Vec<Change> {
    let address = Address::new(at, Some(*mac(n)), source);
    vec![Change::GainMac(mac(n), Station::new(at, source)), Change::GainIp(ip(n.into()), address)]
}

#[test]
fn each_ground_takes_only_the_bindings_that_it_overrules() {
    use Grounds::*;
    let sources = [Source::Learned, Source::Dhcp, Source::Bound, Source::Declared];
    let [holder, claimant] = ["s1:1", "s2:1"].map(port);
    let gain = || Change::GainMac(mac(1), Station::new(&claimant, Source::Learned));
    let arrival = || Change::Move { mac: mac(1), seen: None };
    for (grounds, change, taken) in [
        (Config, gain(), 4),
        (Operator, gain(), 3),
        (Takeover, Change::LoseMac(mac(1)), 3),
        (Departed, arrival(), 2),
        (Returned, arrival(), 2),
        (Silence, Change::LoseMac(mac(1)), 1),
        (Report, arrival(), 0),
        (Adopted, gain(), 0),
        (Lease, gain(), 0),
        (Store, gain(), 0),
    ] {
        for (rank, source) in sources.into_iter().enumerate() {
            let (mut net, mut bindings) = (net(""), Bindings::default());
            bindings.decide(&mut net, &holder, Config, host(&holder, source, 1)).unwrap();
            bindings.decide_one(&mut net, &claimant, grounds, change.clone());
            assert_eq!(
                bindings.table.count_at(&holder) == 0,
                rank < taken,
                "{grounds:?} {source:?}"
            );
        }
    }
}

#[test]
fn a_refused_change_takes_the_others_with_it() {
    let (mut net, mut bindings, [a, b]) =
        (net(""), Bindings::default(), ["s1:1", "s2:1"].map(port));
    bindings.decide(&mut net, &a, Grounds::Report, host(&a, Source::Learned, 1)).unwrap();
    let mut changes = host(&b, Source::Dhcp, 2);
    changes.push(Change::GainIp(ip(1), Address::new(&b, Some(*mac(2)), Source::Dhcp)));
    let refusal = bindings.decide(&mut net, &b, Grounds::Lease, changes);
    assert_eq!(refusal, Err(Conflict::IpElsewhere(ip(1), a)));
    assert_eq!(bindings.table.count_at(&b), 0);
}

#[test]
fn a_port_replaces_addresses_only_so_often_but_may_always_renew() {
    let (mut net, mut bindings, id) = (net(""), Bindings::default(), port("s1:1"));
    let mut lease = |net: &mut Net, n| {
        let gain = Change::GainIp(ip(n), Address::new(&id, Some(*mac(1)), Source::Dhcp));
        bindings.decide_one(net, &id, Grounds::Lease, gain)
    };
    assert_eq!((1..100).filter(|&n| lease(&mut net, n)).count(), 1 + 8);
    assert!(said(&mut net).contains(&"address_churn".into()));
    assert!(lease(&mut net, 9));
    net.env.now += 2 * SECOND;
    assert_eq!([10, 11].map(|n| lease(&mut net, n)), [true, false]);
}

#[test]
fn the_network_holds_sixty_thousand_hosts_and_says_so() {
    let mut net = net("mode: multi-host\nhosts: {max_addresses: 100000}");
    let (mut bindings, id) = (Bindings::default(), port("s1:1"));
    let mut learn = |n: &u64| {
        let gain = Change::GainMac(
            Vlan::NONE.with(MacAddr::from_bits(*n)),
            Station::new(&id, Source::Learned),
        );
        bindings.decide_one(&mut net, &id, Grounds::Adopted, gain)
    };
    assert_eq!((1..=60_001).filter(&mut learn).count(), 60_000);
    assert_eq!(said(&mut net), ["network_full"]);
}

#[test]
fn the_operator_and_the_configuration_tell_the_port_that_loses() {
    let mut net = net("ports: {s2:2: {ips: [10.0.0.1]}}");
    let (mut bindings, [a, b]) = (Bindings::default(), ["s1:1", "s2:1"].map(port));
    bindings.bind(&mut net, &a, (*mac(1), None), &[*ip(1)]).unwrap();
    bindings.bind(&mut net, &b, (*mac(2), None), &[*ip(1)]).unwrap();
    bindings.configure(&mut net);
    let told = net.env.events.take().into_iter().filter(|event| event.kind == "binding_taken");
    assert_eq!(
        told.map(|event| event.view.message).collect::<Vec<_>>(),
        [
            "s1:1 has lost 10.0.0.1 to a binding at s2:1",
            "s2:1 has lost 10.0.0.1 to a binding at s2:2"
        ]
    );
}
