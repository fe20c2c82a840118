//! Three members of etcd and a second controller, for a testbed whose store is shared.
//!
//! Each member has a namespace, and a cable to a bridge on the controllers' network. The cable is
//! named for the member, so taking it down cuts the member off.

use std::{
    net::Ipv4Addr,
    path::PathBuf,
    process::{Command, Stdio},
};

use anyhow::{Result, ensure};
use ipnet::{IpNet, Ipv4Net};

use super::Supervisor;
use crate::{
    config::{EtcdConfig, StoreConfig},
    daemon::{Client, Duty},
    testbed::real::{CONTROLLER, namespace::Namespace, plan::find_program},
};

pub const MEMBERS: [&str; 3] = ["etcd1", "etcd2", "etcd3"];
pub const SECOND_CONTROLLER: &str = "controller2";
const BRIDGE: &str = "etcd";
const CLIENT_PORT: u16 = 2379;
const PEER_PORT: u16 = 2380;

fn address(last: u8) -> IpNet {
    Ipv4Net::new_assert(Ipv4Addr::new(172, 30, 0, last), 24).into()
}

fn members() -> impl Iterator<Item = (&'static str, IpNet)> {
    MEMBERS.into_iter().zip((1..).map(address))
}

pub fn store_config() -> StoreConfig {
    let endpoints = members().map(|(_, net)| format!("{}:{CLIENT_PORT}", net.addr()));
    StoreConfig { etcd: Some(EtcdConfig { endpoints: endpoints.collect(), ..Default::default() }) }
}

impl Supervisor {
    /// The nodes that only a testbed with etcd has.
    pub(super) fn etcd_nodes(&self) -> impl Iterator<Item = &'static str> {
        MEMBERS.into_iter().chain([SECOND_CONTROLLER]).filter(|_| self.has_etcd)
    }

    pub(super) fn start_members(&mut self) -> Result<()> {
        for node in self.etcd_nodes() {
            ensure!(self.wiring.namespace(node).is_err(), "with etcd, no node can be named {node}");
        }
        self.wiring.add_bridge(BRIDGE, address(254))?;
        for (name, address) in members() {
            self.wiring.house(name, Namespace::create()?)?;
            self.wiring.join_bridge(BRIDGE, name, address)?;
            self.spawn_member(name)?;
        }
        Ok(())
    }

    /// Once the first controller is the primary, so that commands reach the primary.
    pub(super) fn start_second_controller(&mut self) -> Result<()> {
        let client = Client::connect(self.files.dir())?;
        let is_primary = || client.overview().is_ok_and(|it| it.role == Duty::Primary);
        MEMBERS.into_iter().try_for_each(|member| self.check_alive(member))?;
        self.await_node(CONTROLLER, is_primary)?;
        self.start_controller(SECOND_CONTROLLER)
    }

    pub(super) fn node_dir(&self, node: &str) -> PathBuf {
        self.files.switches().join(node)
    }

    pub(super) fn spawn_member(&mut self, name: &str) -> Result<()> {
        let url = |net: IpNet, port| format!("http://{}:{port}", net.addr());
        let peers = members().map(|(name, net)| format!("{name}={}", url(net, PEER_PORT)));
        let mut command = Command::new(find_program("etcd", "install it (Debian: etcd-server)")?);
        command.args(["--name", name, "--data-dir"]).arg(self.node_dir(name));
        command.args(["--initial-cluster", &Vec::from_iter(peers).join(",")]);
        for (_, own) in members().filter(|&(member, _)| member == name) {
            command.args(["--initial-advertise-peer-urls", &url(own, PEER_PORT)]);
            command.args(["--listen-peer-urls", &url(own, PEER_PORT)]);
            command.args(["--advertise-client-urls", &url(own, CLIENT_PORT)]);
        }
        // Its namespace has no other way in than the bridge.
        command.args(["--listen-client-urls", &format!("http://0.0.0.0:{CLIENT_PORT}")]);
        // Without a pre-vote, a member that was cut off unseats the leader when it returns.
        command.args(["--pre-vote=true", "--auto-compaction-retention=10m"]).stdin(Stdio::null());
        self.wiring.namespace(name)?.clone().host(&mut command, None);
        self.spawn(name, command)
    }
}
