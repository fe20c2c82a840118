//! `programs/features.p4` on BMv2 and on the embedded switch.

use std::{fs, process::Command};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::p4rt::v1::{
    CloneSessionEntry, CounterEntry, Entity, Index, MeterConfig, MeterEntry, PacketMetadata,
    PacketOut, PacketReplicationEngineEntry, TableEntry,
    entity::Entity as Kind,
    field_match::{FieldMatchType, Lpm, Optional, Ternary},
    packet_replication_engine_entry,
    update::Type,
};
use serde_json::Value;

use crate::{
    script::{CPU_PORT, FENCE_MARK, FENCE_PORT, Script, Step, recording},
    support::programs::{Program, bytes, exact, group, replicas, update},
};

/// The size of `work_t`, after which the program puts its result.
pub const WORK_BYTES: usize = 40;

#[test]
fn the_recording_agrees() {
    script().check_recording();
}

#[test]
#[ignore = "needs BMv2"]
fn bmv2_agrees() {
    script().check_bmv2();
}

/// With `SECAP_RECORD` set, this also replaces the compiled files.
#[test]
#[ignore = "needs p4c"]
fn p4c_output_loads() {
    let dir = tempfile::tempdir().unwrap();
    let (json, info) = (dir.path().join("out.json"), dir.path().join("out.bin"));
    for name in ["features", "l2"] {
        let mut p4c = Command::new("p4c-bm2-ss");
        p4c.arg(Program::path(name, "p4")).arg("-o").arg(&json).arg("--p4runtime-files").arg(&info);
        assert!(p4c.status().unwrap().success());
        let mut program: Value = serde_json::from_slice(&fs::read(&json).unwrap()).unwrap();
        strip_paths(&mut program);
        let (program, info) = (format!("{program}\n"), fs::read(&info).unwrap());

        let config = secap::p4rt::v1::ForwardingPipelineConfig {
            p4info: Some(prost::Message::decode(&info[..]).unwrap()),
            p4_device_config: program.clone().into(),
            cookie: None,
        };
        secap::softswitch::Device::new(CPU_PORT).set_pipeline(&config).unwrap();
        if recording() {
            fs::write(Program::path(name, "json"), program).unwrap();
            fs::write(Program::path(name, "p4info.bin"), info).unwrap();
        }
    }
}

fn strip_paths(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, _| name != "source_info" && name != "program");
            fields.values_mut().for_each(strip_paths);
        }
        Value::Array(items) => items.iter_mut().for_each(strip_paths),
        _ => {}
    }
}

pub fn packet_out(port: u16, payload: &[u8]) -> PacketOut {
    let metadata = vec![PacketMetadata { metadata_id: 1, value: port.to_be_bytes().into() }];
    PacketOut { payload: payload.into(), metadata }
}

pub fn fences(_: u16) -> [PacketOut; 2] {
    [packet_out(FENCE_PORT, &FENCE_MARK), packet_out(CPU_PORT, &FENCE_MARK)]
}

pub fn session(session_id: u32, ports: &[u16]) -> Kind {
    let session = CloneSessionEntry { session_id, replicas: replicas(ports), ..Default::default() };
    let r#type = Some(packet_replication_engine_entry::Type::CloneSessionEntry(session));
    Kind::PacketReplicationEngineEntry(PacketReplicationEngineEntry { r#type })
}

pub fn ternary(value: u128, mask: u128) -> FieldMatchType {
    FieldMatchType::Ternary(Ternary { value: bytes(value), mask: bytes(mask) })
}

pub fn prefix(value: u128, prefix_len: i32) -> FieldMatchType {
    FieldMatchType::Lpm(Lpm { value: bytes(value), prefix_len })
}

pub fn script() -> Script {
    let (program, mut rng) = (Program::load("features"), StdRng::seed_from_u64(3));
    let mut steps = Vec::new();
    for round in 0..3 {
        steps.extend(entries(&program, &mut rng, round).into_iter().map(Step::Write));
        steps.extend((0..1000).map(|_| Step::Frame(7, frame(&mut rng))));
    }
    let counters = CounterEntry { counter_id: program.id("seen"), ..Default::default() };
    steps.push(Step::Read(Entity { entity: Some(Kind::CounterEntry(counters)) }));
    Script { name: "features", config: program.0, steps, recorded: 1200, fences }
}

/// Each round adds more, so that lookups are tried in small tables and in large ones.
fn entries(program: &Program, rng: &mut StdRng, round: u32) -> Vec<secap::p4rt::v1::Update> {
    let mut added = vec![group(round + 1, &[7, 31, CPU_PORT]), session(round + 1, &[11, CPU_PORT])];
    for number in 0..16 {
        let (small, wide) = (rng.random_range(1..8) << (number % 6), 1 << rng.random_range(0..128));
        let mut key = vec![(1, ternary(rng.random::<u128>() & small, small))];
        key.extend(rng.random_bool(0.5).then(|| (2, ternary(wide, wide))));
        let port = FieldMatchType::Optional(Optional { value: bytes(rng.random_range(0..8)) });
        key.extend(rng.random_bool(0.5).then_some((3, port)));
        key.push((4, exact(rng.random_range(0..2))));
        let arguments = [rng.random(), rng.random_range(0..32)];
        let (action, arguments) =
            *[("mark", &arguments[..]), ("negate", &[]), ("leave", &[])].choose(rng).unwrap();
        let priority = 1 + (number * 3 + round as i32) * 37 % 100;
        let entry = TableEntry { priority, ..program.entry("by_ternary", key, action, arguments) };
        added.push(Kind::TableEntry(entry));

        let length = rng.random_range(3..10);
        let key = vec![(1, prefix(rng.random_range(0..1 << length) << (64 - length), length))];
        let arguments = [length as u128, 1];
        let (action, arguments) =
            *[("mark", &arguments[..]), ("discard", &[])].choose(rng).unwrap();
        added.push(Kind::TableEntry(program.entry("by_prefix", key, action, arguments)));
    }
    let low = program.entry("by_mask", vec![(1, exact(round.into()))], "mark", &[5, 5]);
    added.push(Kind::TableEntry(low));

    let default = program.entry("keyless", vec![], "mark", &[round.into(), 2]);
    let meter = MeterEntry {
        meter_id: program.id("budget"),
        index: Some(Index { index: round.into() }),
        config: Some(MeterConfig { cir: 0, cburst: 150, pir: 0, pburst: 300 }),
    };
    let changed = [
        Kind::TableEntry(TableEntry { is_default_action: true, ..default }),
        Kind::MeterEntry(meter),
    ];
    let added = added.into_iter().map(|kind| update(Type::Insert, kind));
    added.chain(changed.map(|kind| update(Type::Modify, kind))).collect()
}

/// Random bytes, with many runs that make the extremes of a number.
pub fn frame(rng: &mut StdRng) -> Vec<u8> {
    let mut frame: Vec<u8> = (0..rng.random_range(38..64)).map(|_| rng.random()).collect();
    for field in [3..19, 19..27, 27..35, 35..37, 37..39] {
        let (first, rest) = *[(0, 0), (0xff, 0xff), (0x80, 0), (0x7f, 0xff)].choose(rng).unwrap();
        if let Some(field) = frame.get_mut(field).filter(|_| rng.random_bool(0.3)) {
            field.fill(rest);
            field[0] = first;
        }
    }
    frame
}
