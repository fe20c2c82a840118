//! Relays in the kernel, between two hosts of a running testbed. They need iproute2.

use std::process::{Child, Stdio};

use anyhow::{Context, Result, ensure};

use super::attacks::Actor;
use crate::{testbed::Testbed, wire::ethernet};

const DEVICE: &str = "relay";

/// Which frames a relay passes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cargo {
    Discovery,
    Everything,
}

/// Passes the frames that reach one host out of the other, until it is dropped.
pub struct Tunnel<'a> {
    testbed: &'a Testbed,
    ends: [String; 2],
}

/// A process on a host's network, by whose ID `ip` can name that network.
struct Anchor(Child);

impl Drop for Anchor {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

impl<'a> Tunnel<'a> {
    /// Out of band: over a cable of their own.
    pub fn private(testbed: &'a Testbed, ends: [&str; 2], cargo: Cargo) -> Result<Self> {
        let tunnel = Self { testbed, ends: ends.map(String::from) };
        let far = tunnel.anchor(ends[1])?;
        let veth = format!("link add {DEVICE} type veth peer name {DEVICE} netns {}", far.0.id());
        tunnel.run(ends[0], "ip", &veth)?;
        tunnel.open(cargo)
    }

    /// In band: in VXLAN between two `carriers`, ordinary hosts of the same network.
    pub fn in_band(
        testbed: &'a Testbed,
        ends: [&str; 2],
        carriers: [&Actor; 2],
        id: usize,
        cargo: Cargo,
    ) -> Result<Self> {
        let tunnel = Self { testbed, ends: ends.map(String::from) };
        for (side, end) in ends.into_iter().enumerate() {
            let (anchor, remote) = (tunnel.anchor(end)?, carriers[1 - side].ipv4);
            // The device moves to the relay's host, and its socket stays with the carrier.
            let netns = anchor.0.id();
            let vxlan = format!("type vxlan id {id} remote {remote} dstport 4789 nolearning");
            tunnel.run(
                &carriers[side].name,
                "ip",
                &format!("link add {DEVICE} netns {netns} {vxlan}"),
            )?;
        }
        tunnel.open(cargo)
    }

    fn anchor(&self, host: &str) -> Result<Anchor> {
        Ok(Anchor(self.testbed.command(host, "cat", false)?.stdin(Stdio::piped()).spawn()?))
    }

    fn open(self, cargo: Cargo) -> Result<Self> {
        let protocols = match cargo {
            Cargo::Discovery => vec![ethernet::LLDP.to_string(), ethernet::SLDP.to_string()],
            Cargo::Everything => vec!["all".into()],
        };
        for end in &self.ends {
            // With an address it would send frames of its own, and give the port a history.
            self.run(end, "ip", &format!("link set {DEVICE} addrgenmode none"))?;
            self.run(end, "ip", &format!("link set {DEVICE} up"))?;
            for (from, to) in [("eth0", DEVICE), (DEVICE, "eth0")] {
                self.run(end, "tc", &format!("qdisc add dev {from} ingress"))?;
                let redirect = format!("u32 match u32 0 0 action mirred egress redirect dev {to}");
                for protocol in &protocols {
                    let filter = format!("dev {from} ingress protocol {protocol} {redirect}");
                    self.run(end, "tc", &format!("filter add {filter}"))?;
                }
            }
        }
        Ok(self)
    }

    fn run(&self, host: &str, program: &str, arguments: &str) -> Result<()> {
        let output =
            self.testbed.command(host, program, false)?.args(arguments.split(' ')).output();
        let output = output.with_context(|| format!("cannot run {program}; install iproute2"))?;
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`{program} {arguments}` failed on {host}: {}",
            said.trim()
        );
        Ok(())
    }
}

impl Drop for Tunnel<'_> {
    fn drop(&mut self) {
        for end in &self.ends {
            // Either may be gone already, or never have been made.
            let _ = self.run(end, "tc", "qdisc del dev eth0 ingress");
            let _ = self.run(end, "ip", &format!("link del {DEVICE}"));
        }
    }
}
