//! A column's name in words, with its unit, for axes and table headings.

/// By the last word of a name.
const UNITS: &[(&str, &str)] = &[
    ("us", "µs"),
    ("us2", "µs²"),
    ("ms", "ms"),
    ("s", "s"),
    ("pct", "%"),
    ("mbps", "Mbit/s"),
    ("mib", "MiB"),
    ("bytes", "bytes"),
];

/// Names that would stay cryptic.
const PHRASES: &[(&str, &str)] = &[
    ("icmp", "ping round trip"),
    ("icmp_p95", "ping round trip, 95th percentile"),
    ("icmp_added", "added to a ping"),
    ("arp", "ARP round trip"),
    ("tcp", "TCP throughput"),
    ("hops", "switches on the path"),
    ("samples", "samples, S"),
    ("tolerance", "tolerance, TV"),
    ("share", "share of intervals"),
    ("added", "delay added by the relay"),
    ("refused", "links refused"),
    ("verdict", "time to a verdict"),
    ("error", "± 95% confidence"),
    ("wrong", "judged wrongly"),
    ("cpu", "CPU, of one core"),
    ("round", "round of discovery"),
    ("active", "time that the relay is active"),
    ("p5", "5th percentile"),
    ("p95", "95th percentile"),
    ("us_per_update", "controller time for each update (µs)"),
    ("bytes_per_update", "controller memory for each update (bytes)"),
];

pub fn title(column: &str) -> String {
    if let Some(ours) = column.strip_prefix("paper_") {
        return format!("paper: {}", title(ours));
    }
    let known = |list: &[(&str, &'static str)], key: &str| {
        list.iter().find(|it| it.0 == key).map(|it| it.1)
    };
    let words =
        |name: &str| known(PHRASES, name).map_or_else(|| name.replace('_', " "), Into::into);
    match column.rsplit_once('_') {
        Some((name, "s")) if name.ends_with("_per") => format!("{} second", words(name)),
        Some((name, last)) if let Some(unit) = known(UNITS, last) => {
            format!("{} ({unit})", words(name))
        }
        _ => words(column),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_column_is_titled_in_words_with_its_unit() {
        let columns = ["icmp_us", "variance_us2", "paper_icmp_added_us", "bytes_per_s", "links"];
        assert_eq!(
            columns.map(super::title),
            [
                "ping round trip (µs)",
                "variance (µs²)",
                "paper: added to a ping (µs)",
                "bytes per second",
                "links"
            ]
        );
    }
}
