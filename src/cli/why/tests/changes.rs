//! What the operator's changes report, and what they leave.

use super::*;

#[test]
fn a_dry_run_reports_what_the_change_then_does_and_changes_nothing() {
    let h4 = "s1:3 02:00:00:00:00:04 10.0.0.4";
    for (line, would, did) in [
        ("block s1:3-4", format!("{h4} would be cut off"), format!("{h4} is cut off")),
        (
            "block s2:3",
            "that would cut s3 off from the other switches, with 1 known host".into(),
            "that cuts s3 off".into(),
        ),
        (
            "unlock s1",
            "s1:1 would lose 02:00:00:00:00:01, 10.0.0.1".into(),
            "s1:1 has lost 02:00:00:00:00:01, 10.0.0.1".into(),
        ),
        (
            "bind s1:4 --mac 02:00:00:00:00:09 --ip 10.0.0.4/24",
            "s1:3 would lose 10.0.0.4".into(),
            "s1:3 has lost 10.0.0.4".into(),
        ),
        (
            "mode set s1 secure",
            format!("{h4} would keep talking"),
            "s1:4: no host is bound, so any that is there needs a DHCP lease".into(),
        ),
    ] {
        let mut site = Site::new("{}");
        let stored = |site: &Site| {
            site.0.saved().filter(|it| it.kind != "link").cloned().collect::<Vec<_>>()
        };
        let before = stored(&site);
        let rehearsed = site.secap(&format!("{line} --dry-run"));
        assert!(rehearsed.starts_with("dry run") && rehearsed.contains(&would), "{rehearsed}");
        assert_eq!(stored(&site), before);
        let done = site.secap(line);
        assert!(done.contains(&did) && done.lines().count() == rehearsed.lines().count(), "{done}");
    }
}

#[test]
fn cleared_counters_count_from_then_on() {
    let mut site = Site::new("{}");
    site.admits("s1:3", &vec![to_h3(H4, "10.0.0.1"); 3]);
    assert_eq!(site.why("s1:3").drops[0].count, 3);
    site.secap("counters clear s1:1-3");
    assert!(site.why("s1:3").summary.ends_with("Nothing is wrong."));
    site.admits("s1:3", &[to_h3(H4, "10.0.0.1")]);
    assert_eq!(site.why("s1:3").drops[0].count, 1);
}

#[test]
fn a_whole_switchs_settings_reach_a_port_that_it_reports_later() {
    let mut site = Site::new("ports: {s1: {mode: secure, description: floor 1}}");
    site.0.move_host("x1", &port("s1:7")).unwrap();
    site.wait(1);
    assert!(!site.admits("s1:7", &[to_h3(mac(9), "10.0.0.9")]));
    site.problem("s1:7", "unbound", "secure");
    site.0.apply(site.0.settings());
    assert_eq!(site.why("s1:7").ports[0].description.as_deref(), Some("floor 1"));
}
