//! A `Net` for the owners' unit tests: two switches of four ports, with nothing behind them.

use std::time::{Duration, SystemTime};

use rand::{SeedableRng, rngs::StdRng};

use crate::{
    config::{Config, PortId, Settings, Vlans},
    control::{defences::Defences, env::Env, fabric::Reading, io::Command, links, net::Net},
    wire::MacAddr,
};

pub const SECOND: Duration = Duration::from_secs(1);

pub fn port(text: &str) -> PortId {
    text.parse().unwrap()
}

pub const fn mac(n: u8) -> MacAddr {
    MacAddr([2, 0, 0, 0, 0, n])
}

/// `yaml` is the rest of the configuration. No switch is connected.
pub fn net(yaml: &str) -> Net {
    let switches = "switches: {s1: {address: 'a:1', ports: 1-4}, s2: {address: 'a:2', ports: 1-4}}";
    let Settings { config, edge, .. } =
        serde_saphyr::from_str(&format!("{switches}\n{yaml}")).unwrap();
    let env = Env {
        now: SystemTime::UNIX_EPOCH,
        defences: defences(&config),
        vlans: Vlans::new(&config, &edge),
        config,
        edge,
        rng: StdRng::seed_from_u64(1),
        events: Default::default(),
        store: Default::default(),
    };
    let mut net = Net { env, fabric: Default::default(), ports: Default::default() };
    net.fabric.configure(&net.env);
    net.ports.restore(&net.env).unwrap();
    net
}

pub fn defences(config: &Config) -> Defences {
    let uses = links::uses(config.profile, config);
    Defences::new(config.profile, config.links.variance, &config.links, uses)
}

/// With both switches ready.
pub fn connected_net(yaml: &str) -> Net {
    let mut net = net(yaml);
    net.fabric.names().for_each(|name| net.fabric.connected(&net.env, &name));
    settle(&mut net);
    net
}

/// Answers reads as an empty switch would and takes every write. Returns the frames that were sent.
pub fn settle(net: &mut Net) -> Vec<Vec<u8>> {
    let Net { env, fabric, .. } = net;
    let mut frames = Vec::new();
    loop {
        fabric.finish_gathering(env);
        fabric.flush(env);
        let commands = fabric.take_commands();
        if commands.is_empty() {
            return frames;
        }
        for command in commands {
            match command {
                Command::Write { switch, .. } => fabric.written(env, &switch, &[]),
                Command::Read { switch, id, .. } => {
                    if let Some(Reading::Tables(held)) = fabric.read_done(env, id, Ok(vec![])) {
                        fabric.accept_tables(env, &switch, held);
                    }
                }
                Command::PacketOut { packet, .. } => frames.push(packet.payload),
                _ => {}
            }
        }
    }
}

/// The kinds of the events since the last call.
pub fn said(net: &mut Net) -> Vec<String> {
    net.env.events.take().into_iter().map(|event| event.view.kind).collect()
}
