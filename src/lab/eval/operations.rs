//! Register reads and writes for each kind of frame, counted as the pipeline runs (SECAP table 3).

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;

use super::{Section, Table, shape};
use crate::{
    config::{PortId, Profile},
    lab::{attacks::Actor, frames},
    testbed::{Memory, Network, memory::Options},
    wire::{MacAddr, lldp::Lldp},
};

/// Long enough for the controller to confirm a host, or to start a link's burst.
const MOMENT: Duration = Duration::from_millis(100);

pub fn add(mut section: Section) -> Result<Section> {
    let mut net = Memory::new(shape("paper", Profile::Secap)?, Options::default())?;
    let mut table = Table::new("memory-operations", "frame reads writes paper_reads paper_writes");
    // The paper's are sums of the rows of its table that apply.
    let mut count =
        |net: &mut Memory, name: &str, at: &PortId, frame: &[u8], paper: Option<[u32; 2]>| {
            let before = net.device(at.switch.as_str())?.register_operations();
            net.inject(at, frame)?;
            let after = net.device(at.switch.as_str())?.register_operations();
            let (reads, writes) = (after[0] - before[0], after[1] - before[1]);
            table.push(json!([name, reads, writes, paper.map(|it| it[0]), paper.map(|it| it[1])]));
            net.wait(MOMENT)
        };

    let [near, far] = net.topology().links[0].clone();
    net.watch(&far)?;
    net.wait(5 * MOMENT)?;
    let mut sent = net.watch(&far)?.into_iter().filter_map(|sent| Lldp::parse(&sent.frame));
    let last = sent.next_back().context("no discovery frame was sent")?;
    // The frame that would come next, so that it gives an interval.
    let hello = Lldp { sequence: last.sequence + 1, ..last }.emit(far.switch.as_str());
    count(&mut net, "LLDP, while its link is vetted", &near, &hello, Some([4, 3]))?;
    net.settle()?;
    count(&mut net, "LLDP, afterwards", &near, &hello, Some([2, 0]))?;

    let actor = |name| Actor::of(net.topology().host(name)?).context("it has no address");
    let (host, peer) = (actor("h1")?, actor("h2")?);
    net.ping(&peer.name, [10, 0, 0, 3].into())?;
    let ipv4 = frames::datagram(host.endpoint(), peer.endpoint());
    let arp = frames::announcement((host.mac, host.ipv4), peer.mac);
    let spoofed =
        frames::datagram((MacAddr::from_bits(0x0200_0000_0bad), host.ipv4.into()), peer.endpoint());
    count(&mut net, "a host's first IPv4", &host.port, &ipv4, Some([3, 2]))?;
    count(&mut net, "IPv4 from a bound host", &host.port, &ipv4, Some([3, 0]))?;
    count(&mut net, "ARP from a bound host", &host.port, &arp, Some([3, 0]))?;
    count(&mut net, "a spoofed MAC", &host.port, &spoofed, Some([2, 0]))?;
    let inbound = frames::datagram(peer.endpoint(), host.endpoint());
    count(&mut net, "IPv4 from a link", &near, &inbound, None)?;

    section.method += " The operations are counted in the embedded switch as it runs one frame, \
                       with those of any report to the controller. They are exact, so they have \
                       no error bars.";
    section.tables.push(table);
    Ok(section)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_bound_hosts_ipv4_touches_no_register_and_its_first_frame_does() {
        let section = super::add(super::super::memory::run().unwrap()).unwrap();
        let rows = &section.tables.last().unwrap().rows;
        let writes = |row: usize| rows[row][2].as_u64().unwrap();
        assert_eq!(rows[3][1..3], [0, 0]);
        assert!(writes(2) >= 2 && writes(0) > writes(1), "{rows:?}");
    }
}
