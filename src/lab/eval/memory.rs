//! Register bytes, from the compiled program (SECAP tables 4 and 5).

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;

use super::{Experiment, Section, Table, cell_text};
use crate::{config::CPU_PORT, pipeline};

/// The prefixes of each purpose's registers, and the paper's bytes a port for it.
const PURPOSES: [(&str, &[&str], Option<u64>); 5] = [
    ("MAC and IPv4 locks", &["mac_", "ipv4_"], Some(10)),
    ("interval variance, S = 500", &["vet_"], Some(12 + 4 * 500)),
    ("IPv6 locks", &["ipv6_"], None),
    ("round trip", &["rtt_"], None),
    ("history and reporting", &[""], None),
];

#[derive(Deserialize)]
struct Program {
    register_arrays: Vec<Array>,
}

#[derive(Deserialize)]
struct Array {
    name: String,
    size: u64,
    bitwidth: u64,
}

pub fn run() -> Result<Section> {
    let program: Program = serde_json::from_slice(&pipeline::forwarding_config().p4_device_config)?;
    let mut arrays = program.register_arrays;
    let columns = "purpose bytes_per_port ports_24 ports_48 paper_ports_24 paper_ports_48";
    let mut table = Table::new("memory", columns);
    let mut add = |purpose: &str, ours: u64, paper: Option<u64>| {
        let theirs = |ports: u64| paper.map(|bytes| bytes * ports);
        table.push(json!([purpose, ours, 24 * ours, 48 * ours, theirs(24), theirs(48)]));
    };
    let mut total = 0;
    for (purpose, prefixes, paper) in PURPOSES {
        let own = arrays.extract_if(.., |one| prefixes.iter().any(|p| one.name.starts_with(p)));
        let bytes: u64 = own.map(|array| array.size * array.bitwidth.div_ceil(8)).sum();
        let per_port = bytes / (u64::from(CPU_PORT) + 1);
        add(purpose, per_port, paper);
        total += per_port;
    }
    add("all", total, Some(PURPOSES.iter().filter_map(|purpose| purpose.2).sum()));
    let each = table.rows.iter().map(|row| format!("{} ({})", row[1], cell_text(&row[0])));
    let conclusion =
        format!("Bytes of registers for each port: {}.", each.collect::<Vec<_>>().join("; "));
    Ok(Section {
        name: Experiment::Memory,
        title: "Register memory",
        method: "Each register array of the compiled program, divided by the ports that it is \
                 sized for. Tables, counters and meters are left out. Ours does not depend on S."
            .into(),
        paper: "SECAP, tables 4 and 5: 10 bytes a port for the locks, and 12 bytes plus 4 for each \
                sample for the variance. Its totals for the locks, 312 and 552 bytes, include 72 \
                bytes of temporary storage, which are left out here. Table 3: one read for each \
                check, and a write when a lock is learned.",
        conclusions: vec![conclusion],
        tables: vec![table],
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_mac_and_an_ipv4_lock_take_ten_bytes_a_port() {
        let section = super::run().unwrap();
        assert_eq!(section.tables[0].rows[0][1..], [10, 240, 480, 240, 480]);
    }
}
