//! The figures of `/metrics`.

use std::{collections::BTreeMap, fmt, time::UNIX_EPOCH};

use prometheus_client::{
    encoding::prometheus_text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};

use super::{Duty, http::Snapshot};
use crate::control::api::{LinkState, Role, SwitchState};

type Labels = Vec<(&'static str, String)>;

/// What has crossed the control channels since the start.
#[derive(Default)]
pub struct Counters {
    pub packet_ins: Counter,
    pub packet_ins_dropped: Counter,
    pub packet_outs: Counter,
    pub packet_outs_dropped: Counter,
    pub updates: Counter,
    pub updates_failed: Counter,
    pub pipeline_pushes: Counter,
}

/// Prometheus's text format.
pub fn render(snapshot: &Snapshot, counters: &Counters) -> Result<String, fmt::Error> {
    let (overview, ports, links) =
        (&snapshot.overview, &snapshot.network.ports, &snapshot.network.links);
    let mut registry = Registry::with_prefix("secap");

    for (name, help, counter) in [
        ("packet_ins", "Packets from switches", &counters.packet_ins),
        ("packet_ins_dropped", "Packets over their port's quota", &counters.packet_ins_dropped),
        ("packet_outs", "Packets to switches", &counters.packet_outs),
        ("packet_outs_dropped", "Packets that could not be queued", &counters.packet_outs_dropped),
        ("updates", "Updates written to switches", &counters.updates),
        ("updates_failed", "Updates that a switch refused", &counters.updates_failed),
        ("pipeline_pushes", "Times a switch was given the pipeline", &counters.pipeline_pushes),
    ] {
        registry.register(name, help, counter.clone());
    }

    let started = overview.started.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    for (name, help, value) in [
        ("start_time_seconds", "When the controller started", started),
        ("primary", "1 on the primary, 0 on a standby", (overview.role == Duty::Primary).into()),
        ("store_ok", "Whether the store can be written", overview.store_problem.is_none().into()),
        ("settled", "Whether the switches hold all that is meant", overview.status.settled.into()),
        ("hosts", "Known hosts", overview.status.hosts as u64),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }

    let ready = Family::<Labels, Gauge>::default();
    for switch in &overview.status.switches {
        let gauge = ready.get_or_create(&vec![("switch", switch.name.to_string())]);
        gauge.set((switch.state == SwitchState::Ready).into());
    }
    registry.register("switch_ready", "Whether the switch is connected and in step", ready);
    let states = links.iter().map(|link| link.state);
    registry.register("links", "Links by state", tally("state", LinkState::ALL, states));
    let roles = ports.iter().map(|port| port.role);
    registry.register("ports", "Ports by role", tally("role", Role::ALL, roles));

    let drops = Family::<Labels, Counter>::default();
    for view in ports {
        for (reason, &count) in view.drops.iter().chain(&view.cleared_drops) {
            let labels = vec![
                ("switch", view.port.switch.to_string()),
                ("port", view.port.number.to_string()),
                ("reason", reason.clone()),
            ];
            drops.get_or_create(&labels).inc_by(count);
        }
    }
    registry.register("drops", "Frames that a switch dropped", drops);

    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

/// A gauge for each of `all`, zero included, so that an alert has a series to watch.
fn tally<K: Copy + Ord + ToString>(
    label: &'static str,
    all: &[K],
    seen: impl Iterator<Item = K>,
) -> Family<Labels, Gauge> {
    let mut counts: BTreeMap<K, i64> = all.iter().map(|&key| (key, 0)).collect();
    seen.for_each(|key| *counts.entry(key).or_default() += 1);
    let family = Family::<Labels, Gauge>::default();
    for (key, count) in counts {
        family.get_or_create(&vec![(label, key.to_string())]).set(count);
    }
    family
}
