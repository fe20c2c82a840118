//! Ordinary networks: routers, hosts that misbehave innocently, DHCP as it is, loops, and a roll-out.

mod hosts;
mod leases;
mod loops;
mod monitor;
mod routers;

use secap::config::{EdgeConfig, Settings};
use serde_json::Value;

use crate::support::*;

fn merge(base: &mut Value, changes: Value) {
    match changes {
        Value::Object(changes) if base.is_object() => {
            changes.into_iter().for_each(|(key, value)| merge(&mut base[key], value));
        }
        value => *base = value,
    }
}

/// The paper's topology with its four hosts learned, and these changes to its configuration.
fn site(yaml: &str) -> Memory {
    let mut topology = Topology::paper();
    let mut all = serde_json::json!(Settings::new(topology.config, EdgeConfig::default()));
    merge(&mut all, serde_saphyr::from_str(yaml).unwrap());
    let settings: Settings = serde_json::from_value(all).unwrap();
    settings.validate().unwrap();
    topology.config = settings.config;
    let mut net = Memory::with_edge(topology, settings.edge, Options::default()).unwrap();
    net.settle().unwrap();
    net.greet();
    net
}

/// How long a frame that is sent again and again takes to be admitted, if that is under 3 s.
fn admitted_after(net: &mut Memory, at: &str, frame: &[u8]) -> Option<Duration> {
    let start = net.now();
    while net.now() - start < 3 * SECOND {
        if !net.inject(&port(at), frame).unwrap().frames.is_empty() {
            return Some(net.now() - start);
        }
        net.run(10 * MILLISECOND);
    }
    None
}

fn delivers(net: &mut Memory, from: &str, frame: &[u8], to: &str) -> bool {
    net.pass(from, frame, to).iter().any(|got| got == frame)
}
