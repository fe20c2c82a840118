//! `secap eval`.

use std::fs;

use serde_json::Value;

use crate::rig::*;

#[test]
fn a_users_intervals_give_advice_and_a_report_that_stands_alone() {
    let secap = Controller::prepare("");
    let lines = (0..200).map(|n| format!("honest,{}\r\nrelay,{}\r\n", 25_000 + n, 25_000 + 9 * n));
    let csv = format!("\u{feff}link,interval_us\r\n{}", lines.collect::<String>());
    fs::write(secap.path("mine.csv"), csv).unwrap();
    let said = secap.secap("eval variance memory --intervals mine.csv");
    assert_has(&said, "Recommended: `secap variance set --samples 3 --baseline 3333 ");

    let read = |name: &str| fs::read_to_string(secap.path("secap-eval").join(name)).unwrap();
    assert_has(&read("memory.csv"), "MAC and IPv4 locks,10,240,480,240,480\n");
    let report: Value = serde_json::from_str(&read("report.json")).unwrap();
    assert_eq!(report["experiments"][0]["tables"][0]["rows"][0][1], 200);
    let page = read("report.html");
    assert_eq!(page.matches("<svg").count(), 4);
    assert!(
        !page.contains("src=") && page.matches("href=").count() == page.matches("href=\"#").count()
    );
    assert!(page.find("id=\"summary\"").unwrap() < page.find("<h2").unwrap());
    assert_has(&page, "variance (µs²)");

    // A mistyped name, of an experiment or of a file, leaves the last report as it is.
    secap.exits(2, "eval varaince");
    assert_has(&secap.exits(1, "eval variance --intervals mien.csv"), "mien.csv");
    secap.exits(1, "eval variance --intervals secap.yaml");
    assert_eq!(read("report.html"), page);

    // What it writes, it reads.
    let again = secap.secap("eval variance --intervals secap-eval/variance-intervals.csv -o again");
    assert_has(&again, "--baseline 3333 ");
    assert_has(&secap.exits(1, "eval variance --intervals secap.yaml -o bad"), "no header line");
}

#[test]
#[ignore = "needs namespaces"]
fn the_checks_keep_a_flood_off_the_control_channel() {
    let secap = Controller::prepare("");
    let output = secap.command("eval control-channel --quick --json").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let rows = &report["experiments"][0]["tables"][0]["rows"];
    let [checked, unchecked] = [1, 3].map(|row| rows[row][3].as_f64().unwrap());
    assert!(0.0 < checked && checked < unchecked, "{rows}");
}
