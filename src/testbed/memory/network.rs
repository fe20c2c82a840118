//! The in-memory network as scenarios see it.

use std::{net::IpAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use super::{Memory, cables::End, host::Stack, schedule::Happening};
use crate::{
    config::PortId,
    control::{
        api::{Event, Request, Response},
        ask::{Answer, Ask, Asks, wrong_answer},
    },
    testbed::{Captured, Host, Network, Relay, Topology},
    wire::MacAddr,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

impl Asks for Memory {
    fn ask(&mut self, ask: Ask) -> Result<Answer> {
        ensure!(self.controller.is_some(), "the controller is not running");
        self.last_request += 1;
        self.reply = None;
        let id = self.last_request;
        self.with_controller(|controller, now| controller.ask(id, ask, now));
        self.obey_controller();
        self.run(REQUEST_TIMEOUT, |network| network.reply.is_some())?;
        Ok(self.reply.take().context("the controller did not answer")??)
    }
}

impl Network for Memory {
    fn topology(&self) -> &Topology {
        &self.topology
    }

    fn now(&self) -> Duration {
        self.schedule.now()
    }

    fn wait(&mut self, time: Duration) -> Result<()> {
        self.run(time, |_| false).map(drop)
    }

    fn request(&mut self, request: Request) -> Result<Response> {
        match self.ask(request.into())? {
            Answer::Response(response) => Ok(response),
            _ => Err(wrong_answer()),
        }
    }

    fn describe_ports(&mut self) -> Result<Vec<crate::control::detail::PortDetail>> {
        self.port_details()
    }

    fn events(&mut self) -> Result<Vec<Event>> {
        Ok(self.events.iter().map(|event| event.view.clone()).collect())
    }

    fn send(&mut self, host: &str, frame: &[u8]) -> Result<()> {
        self.transmit(End::Host(self.topology.host_index(host)?), frame.to_vec().into());
        Ok(())
    }

    fn tap(&mut self, host: &str) -> Result<()> {
        self.station(host)?.tap = Some(Vec::new());
        Ok(())
    }

    fn receive(&mut self, host: &str) -> Result<Vec<Captured>> {
        let tap = self.station(host)?.tap.as_mut();
        tap.map(std::mem::take).with_context(|| format!("{host} is not tapped"))
    }

    fn relay(&mut self, from: &str, to: &str, relay: Relay) -> Result<()> {
        let to = self.topology.host_index(to)?;
        self.station(from)?.relays.push((to, relay));
        Ok(())
    }

    fn stop_relays(&mut self) {
        self.hosts.iter_mut().for_each(|station| station.relays.clear());
        self.schedule.cancel(|happening| matches!(happening, Happening::Relayed(..)));
    }

    fn ping_within(&mut self, host: &str, address: IpAddr, timeout: Duration) -> Result<bool> {
        let host = self.topology.host_index(host)?;
        self.hosts[host].stack.answered = false;
        self.with_stack(host, |stack, now| stack.ping(address, now));
        self.run(timeout, |network| network.hosts[host].stack.answered)
    }

    fn neighbour(&mut self, host: &str, address: IpAddr) -> Result<Option<MacAddr>> {
        Ok(self.station(host)?.stack.neighbours.mac(address))
    }

    fn flush_neighbours(&mut self, host: &str) -> Result<()> {
        self.station(host)?.stack.neighbours = Default::default();
        Ok(())
    }

    fn readdress(&mut self, host: &str, mac: MacAddr, ips: &[IpNet]) -> Result<()> {
        let changed = Host { mac, ips: ips.to_vec(), ..self.topology.host(host)?.clone() };
        self.station(host)?.stack = Stack::new(&changed);
        Ok(())
    }

    fn set_link(&mut self, port: &PortId, up: bool) -> Result<()> {
        self.set_signal(port, up)
    }
}
