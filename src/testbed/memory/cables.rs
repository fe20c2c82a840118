//! What is plugged in where.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};
use rand::RngExt;

use super::{
    Memory,
    schedule::{Frame, Happening},
};
use crate::config::{PortId, PortNo};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Cable {
    /// One way, with the time in the switch.
    pub latency: Duration,
    /// Up to this much more, at random. Frames stay in order.
    pub jitter: Duration,
    /// The chance that a frame is lost, from 0 to 1.
    pub loss: f64,
}

impl Default for Cable {
    fn default() -> Self {
        Self { latency: Duration::from_micros(50), jitter: Duration::from_micros(10), loss: 0.0 }
    }
}

/// A switch's port or a host, by index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum End {
    Port(usize, PortNo),
    Host(usize),
}

/// One end's view of its cable.
struct Plug {
    /// More than one where a hub joins them.
    far: Vec<End>,
    cable: Cable,
    up: bool,
    last_arrival: Duration,
}

#[derive(Default)]
pub struct Cables(BTreeMap<End, Plug>);

impl Cables {
    pub fn is_up(&self, end: End) -> bool {
        self.0.get(&end).is_some_and(|plug| plug.up)
    }

    pub fn ports_of(&self, switch: usize) -> impl Iterator<Item = PortNo> {
        let ends = self.0.range(End::Port(switch, 0)..=End::Port(switch, PortNo::MAX));
        ends.filter_map(|(end, _)| match *end {
            End::Port(_, number) => Some(number),
            End::Host(_) => None,
        })
    }

    /// The live cables that join two switches and nothing else.
    pub fn between_switches(&self) -> impl Iterator<Item = [(usize, PortNo); 2]> {
        self.0.iter().filter_map(|(&near, plug)| match (near, plug.far.as_slice()) {
            (End::Port(a, m), &[far @ End::Port(b, n)]) if plug.up && near < far => {
                Some([(a, m), (b, n)])
            }
            _ => None,
        })
    }

    fn join(&mut self, ends: &[End], cable: Cable) {
        for &end in ends {
            let far = ends.iter().copied().filter(|&other| other != end).collect();
            self.0.insert(end, Plug { far, cable, up: true, last_arrival: Duration::ZERO });
        }
    }

    /// Everything on the cable at `end`, itself included. Nothing, if it has no cable.
    fn ends(&self, end: End) -> Vec<End> {
        self.0.get(&end).map(|plug| [&plug.far[..], &[end]].concat()).unwrap_or_default()
    }
}

impl Memory {
    /// Joins two free ports. A port need not be in the configuration.
    pub fn plug(&mut self, a: &PortId, b: &PortId, cable: Cable) -> Result<()> {
        let ends = [self.end(a)?, self.end(b)?];
        for (port, end) in [a, b].into_iter().zip(ends) {
            ensure!(self.cables.ends(end).is_empty(), "{port} already has a cable");
        }
        self.cables.join(&ends, cable);
        self.report_ports(&ends);
        Ok(())
    }

    /// Takes away the cable at a port, which frees all its ends.
    pub fn unplug(&mut self, port: &PortId) -> Result<()> {
        let ends = self.cabled(port)?;
        self.cables.0.retain(|end, _| !ends.contains(end));
        self.report_ports(&ends);
        Ok(())
    }

    /// Unplugs a host and plugs it in at a port. If that has a cable, a hub joins them all.
    /// The host keeps its addresses and says nothing.
    pub fn move_host(&mut self, host: &str, port: &PortId) -> Result<()> {
        let index = self.topology.host_index(host)?;
        let (moving, target) = (End::Host(index), self.end(port)?);
        if let Some(old) = self.cables.0.remove(&moving) {
            if let [alone] = old.far[..] {
                self.cables.0.remove(&alone);
                self.report_ports(&[alone]);
            } else {
                self.cables.join(&old.far, old.cable);
            }
        }
        let was_up = self.cables.is_up(target);
        let mut ends = self.cables.ends(target);
        ends.extend(ends.is_empty().then_some(target).into_iter().chain([moving]));
        self.cables.join(&ends, self.options.cable);
        if !was_up {
            self.report_ports(&ends);
        }
        self.topology.hosts[index].port = port.clone();
        Ok(())
    }

    /// Changes the cable at a port, in both directions.
    pub fn set_cable(&mut self, port: &PortId, cable: Cable) -> Result<()> {
        self.change_cable(port, |plug| plug.cable = cable).map(drop)
    }

    pub(super) fn set_signal(&mut self, port: &PortId, up: bool) -> Result<()> {
        let was_up = self.cables.is_up(self.end(port)?);
        let ends = self.change_cable(port, |plug| plug.up = up)?;
        if up != was_up {
            self.report_ports(&ends);
        }
        Ok(())
    }

    pub(super) fn lay_cables(&mut self) -> Result<()> {
        for (index, host) in self.topology.hosts.iter().enumerate() {
            let ends = [End::Host(index), self.end(&host.port)?];
            self.cables.join(&ends, self.options.cable);
        }
        for [a, b] in self.topology.links.clone() {
            self.plug(&a, &b, self.options.cable)?;
        }
        self.topology.unplugged.clone().iter().try_for_each(|port| self.set_signal(port, false))
    }

    /// Puts a frame on the cable at `from`.
    pub(super) fn transmit(&mut self, from: End, frame: Frame) {
        let Some(plug) = self.cables.0.get_mut(&from).filter(|plug| plug.up) else { return };
        if self.rng.random::<f64>() < plug.cable.loss {
            return;
        }
        let delay = plug.cable.latency + plug.cable.jitter.mul_f64(self.rng.random());
        plug.last_arrival = plug.last_arrival.max(self.schedule.now() + delay);
        for (&far, frame) in plug.far.iter().zip(std::iter::repeat_n(frame, plug.far.len())) {
            self.schedule.at(plug.last_arrival, Happening::Arrival(far, frame));
        }
    }

    fn cabled(&self, port: &PortId) -> Result<Vec<End>> {
        let ends = Some(self.cables.ends(self.end(port)?)).filter(|ends| !ends.is_empty());
        ends.with_context(|| format!("{port} has no cable"))
    }

    fn change_cable(&mut self, port: &PortId, change: impl Fn(&mut Plug)) -> Result<Vec<End>> {
        let ends = self.cabled(port)?;
        for &end in &ends {
            self.cables.0.entry(end).and_modify(&change);
        }
        Ok(ends)
    }
}
