use std::path::Path;

use super::*;

const CLEAN: &str = include_str!("../../packaging/secap.yaml");

fn load(bytes: impl AsRef<[u8]>) -> Result<Config, FileError> {
    Config::from_document(Document::decode(Path::new("c.yaml"), bytes.as_ref())?)
}

/// The example with `from` replaced by `to`.
fn edited(from: &str, to: &str) -> String {
    assert!(CLEAN.contains(from), "{from}");
    CLEAN.replacen(from, to, 1)
}

#[track_caller]
fn refused(text: impl AsRef<[u8]>, wanted: &str) {
    let error = load(text).unwrap_err().to_string();
    assert!(error.contains(wanted), "{wanted:?} is not in:\n{error}");
}

#[test]
fn files_as_people_save_them_mean_the_same() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace("address", "Address").replace("ports", "PORTS").into(),
        CLEAN.replace("device_id", "\"device-id\"").into(),
        edited("multi-host", "Multi_Host").into(),
        edited("02:00:00:00:00:0a", "02-00-00-00-00-0A").into(),
        edited("02:00:00:00:00:0b", "0200.0000.000b").into(),
        edited("6s", "6000ms").into(),
        edited("1-4", "[4, 1-2, 3]").into(),
        edited("1-4", "1, 2 - 4").into(),
    ];
    let clean = load(CLEAN).unwrap();
    assert_eq!(clean.switches.values().next().unwrap().ports, [1, 2, 3, 4]);
    for variant in variants {
        assert_eq!(load(variant).unwrap(), clean);
    }
}

#[test]
fn a_switch_named_like_a_key_keeps_its_name() {
    let config = load("switches:\n  Address:\n    Address: localhost:1").unwrap();
    assert_eq!(config.switches.keys().next().unwrap().as_str(), "Address");
}

#[test]
fn what_is_printed_reads_back_the_same() {
    let config = load(edited("mode: open", "tls: {ca: a.pem}")).unwrap();
    assert_eq!(load(serde_saphyr::to_string(&config).unwrap()).unwrap(), config);
    assert_eq!(load(serde_json::to_string(&config).unwrap()).unwrap(), config);
}

#[test]
fn a_misspelt_key_is_shown_with_its_correction() {
    assert_eq!(
        load(edited("address", "adress")).unwrap_err().to_string(),
        "c.yaml:4:5: unknown key `adress`\n  |     adress: 127.0.0.1:50001\n  |     ^\n  \
         help: did you mean `address`?"
    );
}

#[test]
fn each_bad_value_is_refused_at_its_place() {
    for (from, to, wanted) in [
        ("1-4", "4-1", ":6:12: \"4-1\" is not a port"),
        ("[1, 2, 3]", "[1, 255]", "\"255\" is not a port from 0 to 254"),
        ("device_id: 1", "device_id: one", ":5:16: expected a whole number"),
        ("mode: open", "mode: shut", ":12:7: \"shut\" is not a mode"),
        ("mode: open", "tls: true", "to turn TLS on"),
        ("mode: open", "tls: {ca: a, key: b}", ":12:1: tls: `cert` and `key` go together"),
        ("mode: open", "http: {listen: 0.0.0.0:80}", "needs a token"),
        ("mode: open", "switches: {}", "switches"),
        ("mode: open", "mode:", "a value is missing"),
        ("mode: open", "mode:\u{a0}open", "no-break"),
        ("[router]", "{router: true}", "or a list"),
        (":50001", "", ":4:5: switches.s1.address: \"127.0.0.1\" is not host:port"),
        ("50002\n    device_id: 2", "50001\n    device_id: 1", "s1 has this address"),
        ("s2:3", "s3:3", ":19:3: ports.s3:3: there is no switch s3"),
        ("s2:3", "s1:01", ":19:3: `s1:01` is already given on line 15"),
        ("trust: [router]", "ips: [10.0.0.1]", ":21:11: ports.s2:3.ips.0: 10.0.0.1 already"),
        ("trust: [router]", "prefixes: [10.1.0.1/16]", "write 10.1.0.0/16"),
        ("mac: 02", "mac: 03", "is a group address"),
        ("interval: 1s", "interval: 0s", ":24:3: links.interval: 0s is not from 10ms to 1h"),
        ("interval: 1s", "interval: 5", "is not a duration"),
        ("timeout: 6s", "timeout: 1s", "at least twice links.interval"),
        ("timeout: 6s", "variance: {samples: 2}", "samples: 2 is not from 3 to 1000"),
        (
            "timeout: 6s",
            "plan: [[s1:2, s2:1], [s1:3, s2:1]]",
            ":25:31: links.plan.1.1: s2:1 already has",
        ),
        ("timeout: 6s", "round_trip: {bounds: {s4:1: 1ms}}", "there is no switch s4"),
        ("timeout: 6s", "round_trip: {factor: .nan}", "NaN"),
        ("timeout: 6s", "round_trip: {floor: 2s, ceiling: 1s}", "2s is not from 0s to 1s"),
        ("mode: open", "audit: {interval: 0s}", "audit.interval"),
        ("last: 10.0.0.199", "last: 10.0.1.9", ":33:7: dhcp.pools.0.last: 10.0.1.9 is not a host"),
        ("last: 10.0.0.199", "last: 10.0.0.9", "comes before"),
        ("0b: 10.0.0.2", "0b: 10.0.0.254", "already belongs to the DHCP server"),
        ("0b: 10.0.0.2", "0b: 10.9.0.2", "any pool's subnet"),
    ] {
        refused(edited(from, to), wanted);
    }
    refused("\n", "it is empty");
    refused(b"mode: open\n# caf\xe9\n", ":2:6: this is not UTF-8");
}

#[test]
fn files_past_a_limit_are_refused() {
    refused(vec![b'#'; (4 << 20) + 1], "limit of 4 MiB");
    let ports = |value: &str| format!("switches: {{s1: {{address: a:1, ports: {value}}}}}");
    refused(ports(&format!("{}{}", "[".repeat(100), "]".repeat(100))), "limit of 16 levels");
    let laughs = (1..9).fold("&a0 []".to_owned(), |text, n| {
        format!("{text}, &a{n} [{}]", format!("*a{}, ", n - 1).repeat(9))
    });
    refused(ports(&format!("[{laughs}]")), "aliases expanded");
}

#[test]
fn a_switch_overrides_the_common_tls_and_only_unchosen_plaintext_warns() {
    let switches = "switches: {a: {address: 192.0.2.1:1}, b: {address: 192.0.2.2:1, tls: false}, \
                    c: {address: '[::1]:1'}}";
    let warnings = load(switches).unwrap().warnings();
    assert!(matches!(warnings.as_slice(), [only] if only.contains("a (192.0.2.1:1)")));

    let config = load(format!("{switches}\ntls: {{ca: ca.pem}}")).unwrap();
    let secured = config.switches.values().map(|switch| config.tls_for(switch).is_some());
    assert_eq!(secured.collect::<Vec<_>>(), [true, false, true]);
    assert!(config.warnings().is_empty());
}
