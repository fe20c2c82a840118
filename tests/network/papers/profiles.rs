//! Honest networks under each profile and each check.

use super::*;

fn checks_of(net: &mut Memory) -> String {
    let link = link(net, "s1:2").unwrap();
    assert!(link.checks.values().all(|word| word.verdict == Verdict::Pass), "{link:?}");
    link.checks.into_keys().collect::<Vec<_>>().join(" ")
}

#[test]
fn each_profile_runs_its_own_checks_and_no_others() {
    for (profile, checks) in [
        (Profile::Secap, "bidirectional duplicate port_type signature variance"),
        (Profile::Topoguard, "port_type signature"),
        (Profile::LinkGuard, "bidirectional bounce flood full_size latency"),
        (Profile::Sldp, "bidirectional duplicate flood transit"),
        (Profile::Spv, "stealth"),
        (Profile::None, ""),
        (
            Profile::Layered,
            "bidirectional bounce duplicate flood full_size port_type round_trip signature \
             stealth variance",
        ),
    ] {
        assert_eq!(checks_of(&mut under(profile)), checks, "{profile}");
    }
}

#[test]
fn honest_links_pass_each_check_alone() {
    for &check in LinkCheck::ALL {
        for used in [Use::Alert, Use::Gate] {
            let mut net = only(&[(check, used)]);
            net.run(2 * SECOND);
            assert_eq!(checks_of(&mut net), check.as_str());
            assert_eq!(alerts(&mut net), [], "{check}");
        }
    }
}

#[test]
fn lossy_cables_raise_no_alert_under_any_profile() {
    for &profile in Profile::ALL {
        let cable = Cable { loss: 0.05, ..Cable::default() };
        let mut net =
            network("linear,5", Options { cable, ..Options::default() }, |it| it.profile = profile);
        net.run(45 * SECOND);
        assert_eq!(alerts(&mut net), [], "{profile}");
        assert_eq!(events(&mut net, "link_down"), [], "{profile}");
    }
}

#[test]
fn a_running_network_goes_from_each_profile_to_each_other() {
    let mut net = under(Profile::None);
    for &first in Profile::ALL {
        for &profile in Profile::ALL.iter().flat_map(|second| [&first, second]) {
            net.ask(Request::SetProfile { profile });
            net.settle().unwrap();
            assert!(net.reaches("h1", "10.0.0.3"), "{first}, {profile}");
        }
    }
    assert_eq!(alerts(&mut net), []);
}

#[test]
fn a_gate_that_is_added_later_applies_to_verified_links() {
    let mut net = only(&[]);
    relay(&mut net, MILLISECOND, is_discovery);
    net.run(2 * SECOND);
    assert!(is_verified(&mut net, X3));
    net.reconfigure(|config| config.links.checks.extend([(LinkCheck::Stealth, Use::Gate)]));
    net.run(2 * SECOND);
    assert!(!is_verified(&mut net, X3) && is_verified(&mut net, "s1:2"));
}

#[test]
fn layered_keeps_a_link_that_fails_every_probe() {
    let mut net = paper_with(|config| config.links.round_trip.bound = Some(MILLISECOND));
    relay(&mut net, Duration::ZERO, is_discovery);
    net.run(30 * SECOND);
    for check in [LinkCheck::FullSize, LinkCheck::Bounce, LinkCheck::Stealth] {
        assert_eq!(word(&mut net, X3, check).verdict, Verdict::Fail);
    }
    assert_eq!(events(&mut net, "link_suspect").len(), 3);
    assert!(is_verified(&mut net, X3));
}

#[test]
fn checks_are_set_in_yaml() {
    let load = |checks: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("links:\n  checks: {{{checks}}}\n")).unwrap();
        Config::load(file.path()).map(|config| config.links.checks).map_err(|it| it.to_string())
    };
    let expected = [(LinkCheck::Variance, Use::Off), (LinkCheck::FullSize, Use::Gate)];
    assert_eq!(load("variance: off, full-size: gate"), Ok(expected.into()));
    assert!(load("bouncy: gate").unwrap_err().contains("not a link check"));
    assert!(load("bounce: on").unwrap_err().contains("off, alert, gate"));
    assert!(load("full_size: off, full-size: gate").is_err());
}

#[test]
fn only_a_few_links_have_their_variance_measured_at_once() {
    let mut net = network("fattree,4", Options::default(), |_| {});
    let measured = |net: &mut Memory| {
        net.links().iter().filter(|link| link.checks["variance"].verdict == Verdict::Pass).count()
    };
    net.run(400 * MILLISECOND);
    assert!((8..=16).contains(&measured(&mut net)));
    net.run(2 * SECOND);
    assert_eq!(measured(&mut net), 32);
}

#[test]
fn a_verified_link_outlasts_a_controller_that_falls_behind() {
    // The cable stands in for the controller's queue, which the round trip would not see.
    let mut net =
        paper_with(|config| _ = config.links.checks.insert(LinkCheck::RoundTrip, Use::Off));
    net.run(SECOND);
    // A queue that grows until frames wait longer than `links.timeout`.
    for millis in (0..9000).step_by(500) {
        let cable = Cable { latency: millis * MILLISECOND, ..Cable::default() };
        net.set_cable(&port("s1:2"), cable).unwrap();
        net.run(2 * SECOND);
    }
    net.run(20 * SECOND);
    assert_eq!(events(&mut net, "link_down"), []);
    assert_eq!(events(&mut net, "lldp_replayed"), []);
}
