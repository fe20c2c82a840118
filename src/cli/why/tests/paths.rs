//! Why two hosts can or cannot talk.

use super::{drops::who_has, *};

#[test]
fn where_nothing_is_wrong_it_says_so_and_gives_the_path() {
    let mut site = Site::new("ports: {s1:1: {description: Printer}}");
    let before = site.0.counters().frames;
    for line in
        ["10.0.0.1", "02:00:00:00:00:01", "s1:1", "printer", "s1", "s1:2", "s1:4", "s1:1 s3:1"]
    {
        let explanation = site.why(line);
        assert!(explanation.summary.ends_with("Nothing is wrong."), "{line}: {explanation:#?}");
    }
    let path = site.why("10.0.0.1 10.0.0.3").path;
    let steps: Vec<_> =
        path.iter().map(|hop| format!("{} {}", hop.enters, hop.leaves.as_ref().unwrap())).collect();
    assert_eq!(steps, ["s1:1 s1:2", "s2:1 s2:3", "s3:2 s3:3"]);
    assert!(site.0.counters().frames - before < 100 && site.why("s1:4").hosts.is_empty());
    assert_eq!(site.why("10.0.0.77").talks, Talks::Unknown);
    assert!(
        explain(&mut site.0, &Subject::named("s9:1"), None)
            .unwrap_err()
            .to_string()
            .contains("no switch s9")
    );
}

#[test]
fn the_verdict_is_the_switchs_and_not_the_controllers() {
    let mut site = Site::new("{}");
    let (slot, content) =
        crate::pipeline::tables::port_role(1, Some(crate::pipeline::tables::PortRole::Blocked));
    site.0.device("s1").unwrap().write(&slot.update(true, content.as_ref())).unwrap();
    assert_eq!(site.problem("10.0.0.1", "blocked", "is blocked").talks, Talks::No);
}

#[test]
fn a_host_whose_address_is_forged_still_talks_and_the_forger_is_named() {
    let mut site = Site::new("{}");
    site.admits("s1:3", &[to_h3(H4, "10.0.0.1")]);
    assert_eq!(site.why("10.0.0.1").talks, Talks::Partly);
    assert_eq!(
        site.problem("10.0.0.1", "ip_spoof", "from 02:00:00:00:00:04").port,
        Some(port("s1:3"))
    );
    assert_eq!(site.why("s1:1").talks, Talks::Yes);
}

#[test]
fn a_monitored_port_says_what_it_would_drop() {
    let mut site = Site::new("{enforce: false, hosts: {replace: never}}");
    site.admits("s1:3", &[to_h3(H4, "10.0.0.44")]);
    assert_eq!(site.problem("s1:3", "ip_spoof", "is monitored").talks, Talks::Yes);
}

#[test]
fn a_host_on_a_secure_port_talks_once_it_is_bound() {
    let mut site = Site::new("ports: {s1:3: {mode: secure}}");
    assert!(!site.reaches("h4", "10.0.0.3"));
    assert_eq!(site.why("10.0.0.4 10.0.0.3").summary, "10.0.0.4 cannot talk to 10.0.0.3.");
    assert_eq!(site.why("10.0.0.3 10.0.0.4").talks, Talks::No);
    let problem = site.problem("10.0.0.4", "unbound", "secure");
    assert_eq!(problem.commands, ["secap bind s1:3 --mac 02:00:00:00:00:04 --ip 10.0.0.4"]);
    site.mend(&problem);
    assert!(site.reaches("h4", "10.0.0.3") && site.why("10.0.0.4 10.0.0.3").talks == Talks::Yes);
}

#[test]
fn a_pulled_cable_and_a_lost_switch_are_named() {
    let mut site = Site::new("{}");
    site.0.set_link(&port("s2:3"), false).unwrap();
    site.0.set_link(&port("s1:3"), false).unwrap();
    site.wait(1);
    site.problem("10.0.0.4", "port_down", "s1:3 is down");
    assert_eq!(site.problem("10.0.0.1 10.0.0.3", "link_down", "s2:3 and s3:2").talks, Talks::No);
    assert_eq!(site.why("10.0.0.1 10.0.0.2").talks, Talks::Yes);
    site.0.set_control_channel("s1", false).unwrap();
    assert_eq!(
        site.problem("10.0.0.1", "switch_not_ready", "s1 is disconnected").talks,
        Talks::Unknown
    );
}

#[test]
fn a_long_cable_is_rejected_until_it_has_a_bound_of_its_own() {
    let mut site = Site::new("{}");
    site.0.set_link(&port("s2:3"), false).unwrap();
    site.wait(1);
    site.0.set_cable(&port("s2:3"), Cable { latency: SECOND / 200, ..Cable::default() }).unwrap();
    site.0.set_link(&port("s2:3"), true).unwrap();
    site.wait(20);
    assert!(!site.reaches("h1", "10.0.0.3"));
    while site.why("10.0.0.1 10.0.0.3").problems[0].kind == "link_vetting" {
        site.wait(1);
    }
    let problem = site.problem("10.0.0.1 10.0.0.3", "link_rejected", "round_trip");
    site.mend(&problem);
    assert!(site.reaches("h1", "10.0.0.3") && site.why("10.0.0.1 10.0.0.3").talks == Talks::Yes);
}

#[test]
fn a_waiting_link_carries_traffic_once_it_is_approved() {
    let mut site = Site::new("links: {admit: approve}");
    assert!(
        site.secap("links approve s2 --dry-run").ends_with("s1:2 - s2:1, the link s2:3 - s3:2")
    );
    for (address, end, ends) in
        [("10.0.0.2", "s2:2", "s1:2 and s2:1"), ("10.0.0.3", "s3:3", "s2:3 and s3:2")]
    {
        assert!(!site.reaches("h1", address));
        let problem = site.problem(&format!("10.0.0.1 {end}"), "link_waiting", ends);
        assert_eq!(problem.talks, Talks::No);
        site.mend(&problem);
        assert!(site.reaches("h1", address));
    }
}

#[test]
fn hosts_in_two_vlans_talk_once_they_are_in_one() {
    let mut site = Site::new(VLANS);
    assert!(!site.reaches("h2", "10.0.0.1"));
    assert_eq!(site.why("10.0.0.1 10.0.0.3").path.len(), 3);
    let problem =
        site.problem("10.0.0.2 10.0.0.1", "other_vlan", "s2:2 is in VLAN 20 and s1:1 is in VLAN 1");
    site.mend(&problem);
    assert!(site.reaches("h2", "10.0.0.1") && site.why("10.0.0.2 10.0.0.1").talks == Talks::Yes);
}

#[test]
fn an_address_in_two_vlans_needs_its_vlan_named() {
    let mut site = Site::new(VLANS);
    assert!(site.admits("s1:4", &[to_h3(mac(9), "10.0.0.2")]));
    site.reaches("h2", "10.0.0.1");
    let subject = Subject::named("10.0.0.2");
    assert!(
        explain(&mut site.0, &subject, None).unwrap_err().to_string().contains("at s1:4 and s2:2")
    );
    assert_eq!(
        explain(&mut site.0, &subject.in_vlan(Some(20)), None).unwrap().ports[0].port,
        port("s2:2")
    );
    assert_eq!(site.why("10.0.0.1 10.0.0.2").path[0].leaves, Some(port("s1:4")));
}

#[test]
fn a_refused_host_talks_once_the_server_knows_it() {
    // No file is read in memory, so the secret is empty.
    const SECRET: &[u8] = b"";
    static IS_KNOWN: AtomicBool = AtomicBool::new(false);
    let mut site =
        Site::silent(&DOT1X.replace("s1:4: {auth: dot1x", "s1:3: {auth: mab"), Options::default());
    site.0.serve_radius(|_, datagram| {
        let request = radius::Packet::parse(datagram, SECRET, None).ok()?;
        let code =
            if IS_KNOWN.load(Relaxed) { radius::ACCESS_ACCEPT } else { radius::ACCESS_REJECT };
        radius::Packet::new(code, request.id, request.authenticator, vec![]).emit(SECRET, true)
    });
    assert!(site.reaches("h1", "10.0.0.3") && !site.reaches("h4", "10.0.0.3"));
    let problem =
        site.problem("02:00:00:00:00:04 10.0.0.3", "auth_failed", "failed to authenticate");
    assert_eq!(problem.talks, Talks::No);
    IS_KNOWN.store(true, Relaxed);
    site.mend(&problem);
    assert!(site.reaches("h4", "10.0.0.3") && site.why("10.0.0.4 10.0.0.3").talks == Talks::Yes);
}

#[test]
fn a_closed_loop_is_named_with_its_other_port_and_ends_with_the_cable() {
    let mut site = Site::new("ports: {s1:4: {mode: multi-host}, s3:1: {mode: multi-host}}");
    ["x1", "x3"].iter().for_each(|host| site.0.tap(host).unwrap());
    ["x1", "x3"]
        .iter()
        .for_each(|host| site.0.send(host, &who_has(mac(9), mac(9), "10.0.0.9")).unwrap());
    // A desk switch between the two, which keeps LLDP to itself.
    for _ in 0..1000 {
        site.0.wait(SECOND / 1000).unwrap();
        for (from, to) in [("x1", "x3"), ("x3", "x1")] {
            let got = site
                .0
                .receive(from)
                .unwrap()
                .into_iter()
                .filter(|got| got.frame[12..14] != [0x88, 0xcc]);
            got.for_each(|got| site.0.send(to, &got.frame).unwrap());
        }
    }
    let loops =
        ["s1:4", "s3:1"].map(|at| site.why(at).problems.into_iter().find(|it| it.kind == "loop"));
    let [problem] = &loops.into_iter().flatten().collect::<Vec<_>>()[..] else {
        panic!("not one closed port")
    };
    assert!(problem.cause.contains("s1:4") && problem.cause.contains("s3:1"), "{problem:?}");
    site.wait(4);
    assert!(site.admits(&problem.port.as_ref().unwrap().to_string(), &[to_h3(mac(8), "10.0.0.8")]));
}
