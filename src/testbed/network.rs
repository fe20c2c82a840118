//! What a scenario can do to a network, real or in memory.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use ipnet::IpNet;

use super::Topology;
use crate::{
    config::PortId,
    control::{
        api::{Event, Request, Response},
        ask::wrong_answer,
        detail::PortDetail,
    },
    wire::MacAddr,
};

/// A frame that reached a host.
#[derive(Debug, Clone, PartialEq)]
pub struct Captured {
    /// On the clock of [`Network::now`].
    pub time: Duration,
    pub frame: Vec<u8>,
}

/// Sees each frame with its time of arrival, and may change it. Returns how long to hold the frame
/// before passing it on, or `None` to leave it.
pub type Relay = Box<dyn FnMut(Duration, &mut Vec<u8>) -> Option<Duration> + Send>;

/// Hosts, switches and their controller. Hosts are named as in the [`Topology`].
pub trait Network {
    fn topology(&self) -> &Topology;

    /// The time since the network was started or opened.
    fn now(&self) -> Duration;

    /// Lets the network run.
    fn wait(&mut self, time: Duration) -> Result<()>;

    /// Asks the controller. A refusal downcasts to [`Refusal`](crate::control::api::Refusal).
    fn request(&mut self, request: Request) -> Result<Response>;

    /// The controller's events so far, oldest first.
    fn events(&mut self) -> Result<Vec<Event>>;

    /// Sends a frame as it is, past the host's own stack.
    fn send(&mut self, host: &str, frame: &[u8]) -> Result<()>;

    /// Starts to keep the frames that reach a host, and forgets those kept before.
    fn tap(&mut self, host: &str) -> Result<()>;

    /// Takes the frames that have reached a tapped host since the last call.
    fn receive(&mut self, host: &str) -> Result<Vec<Captured>>;

    /// Has `to` send the frames that reach `from`, as if the two shared a private channel.
    fn relay(&mut self, from: &str, to: &str, relay: Relay) -> Result<()>;

    /// Ends every relay, and discards the frames they hold.
    fn stop_relays(&mut self);

    /// Sends one echo request through the host's own stack, and says whether it was answered.
    fn ping_within(&mut self, host: &str, address: IpAddr, timeout: Duration) -> Result<bool>;

    /// What the host's ARP or neighbour cache holds for an address.
    fn neighbour(&mut self, host: &str, address: IpAddr) -> Result<Option<MacAddr>>;

    fn flush_neighbours(&mut self, host: &str) -> Result<()>;

    /// Replaces a host's addresses and empties its caches. With no `ips` it answers nothing.
    fn readdress(&mut self, host: &str, mac: MacAddr, ips: &[IpNet]) -> Result<()>;

    /// Pulls out or puts back the cable at a port.
    fn set_link(&mut self, port: &PortId, up: bool) -> Result<()>;

    /// Every port, with its VLANs and whatever else this kind of network can tell.
    fn describe_ports(&mut self) -> Result<Vec<PortDetail>> {
        match self.request(Request::Ports)? {
            Response::Ports(ports) => Ok(ports.into_iter().map(Into::into).collect()),
            _ => Err(wrong_answer()),
        }
    }

    /// Whether any of three echo requests, a second apart, is answered.
    fn ping(&mut self, host: &str, address: IpAddr) -> Result<bool> {
        for _ in 0..3 {
            if self.ping_within(host, address, Duration::from_secs(1))? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Waiting for conditions, on any [`Network`].
pub trait Wait: Network {
    /// Lets the network run until `condition` holds, and says whether it did so in time.
    fn wait_until(
        &mut self,
        timeout: Duration,
        mut condition: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<bool> {
        let deadline = self.now() + timeout;
        let mut pause = Duration::from_millis(2);
        while !condition(self)? {
            let Some(left) = deadline.checked_sub(self.now()).filter(|left| !left.is_zero()) else {
                return Ok(false);
            };
            self.wait(pause.min(left))?;
            pause = (pause * 2).min(Duration::from_millis(50));
        }
        Ok(true)
    }
}

impl<N: Network + ?Sized> Wait for N {}
