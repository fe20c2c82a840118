//! Good and bad P4Runtime writes get the same codes as from BMv2, and read back the same.

use secap::p4rt::v1::{
    CounterData, CounterEntry, Entity, Index, MeterConfig, MeterEntry, PacketMetadata, PacketOut,
    TableEntry,
    entity::Entity as Kind,
    field_match::{Exact, FieldMatchType},
    update::Type::{self, Delete, Insert, Modify, Unspecified},
};

use crate::{
    features::{fences, packet_out, prefix, session, ternary},
    script::{CPU_PORT, Script, Step},
    support::programs::{Program, exact, group, update},
};

#[test]
fn the_recording_agrees() {
    let outcomes = script().check_recording();
    assert!(outcomes.iter().filter(|outcome| outcome.refusal.is_some()).count() > 40);
}

#[test]
#[ignore = "needs BMv2"]
fn bmv2_agrees() {
    script().check_bmv2();
}

pub fn script() -> Script {
    let program = Program::load("features");
    let mut steps = Vec::new();
    let tables = table_entries(&program).into_iter().map(Kind::TableEntry);
    for kind in tables.chain(arrays(&program)).chain(replication()) {
        let read = Step::Read(Entity { entity: Some(filter(&kind)) });
        let write = |change: Type| Step::Write(update(change, kind.clone()));
        steps.extend([write(Modify), write(Insert), write(Insert), read.clone()]);
        steps.extend([write(Modify), write(Delete), write(Delete), read]);
    }

    steps.push(Step::Write(update(Unspecified, group(1, &[]))));

    let packet = |metadata_id, value: &[u8]| PacketOut {
        metadata: vec![PacketMetadata { metadata_id, value: value.into() }],
        ..packet_out(0, b"payload")
    };
    let packets =
        [packet(1, &[7]), packet(1, &[0, 0, 0, 7]), packet(1, &[1, 0, 7]), packet(2, &[7])];
    steps.extend(packets.map(Step::PacketOut));
    Script { name: "conformance", config: program.0, recorded: steps.len(), steps, fences }
}

fn table_entries(program: &Program) -> Vec<TableEntry> {
    let low = |key, action, arguments| program.entry("by_mask", key, action, arguments);
    let padded = FieldMatchType::Exact(Exact { value: vec![0, 0, 3] });
    let by_prefix = |key, action| program.entry("by_prefix", key, action, &[]);
    let ranked = |priority, key: Vec<_>, action| TableEntry {
        priority,
        ..program.entry("by_ternary", [key, vec![(4, exact(1))]].concat(), action, &[])
    };
    let default = |table, action| TableEntry {
        is_default_action: true,
        ..program.entry(table, vec![], action, &[])
    };
    let good = || low(vec![(1, exact(3))], "mark", &[u128::MAX, 31]);
    vec![
        good(),
        TableEntry { metadata: b"note".into(), controller_metadata: 5, ..good() },
        TableEntry { priority: 1, ..good() },
        TableEntry { idle_timeout_ns: 1, ..good() },
        TableEntry { action: None, ..good() },
        TableEntry { table_id: 99, ..good() },
        low(vec![(1, padded)], "NoAction", &[]),
        low(vec![], "NoAction", &[]),
        low(vec![(1, exact(256))], "NoAction", &[]),
        low(vec![(1, exact(3)), (2, exact(3))], "NoAction", &[]),
        low(vec![(1, ternary(3, 3))], "NoAction", &[]),
        low(vec![(1, exact(3))], "mark", &[1]),
        low(vec![(1, exact(3))], "mark", &[1, 32]),
        low(vec![(1, exact(3))], "mark", &[1, 2, 3]),
        low(vec![(1, exact(3))], "negate", &[]),
        by_prefix(vec![(1, prefix(3 << 62, 2))], "negate"),
        by_prefix(vec![], "negate"),
        by_prefix(vec![(1, prefix(0, 0))], "negate"),
        by_prefix(vec![(1, prefix(1, 63))], "negate"),
        by_prefix(vec![(1, prefix(0, 65))], "negate"),
        by_prefix(vec![(1, prefix(0, -1))], "negate"),
        ranked(5, vec![(1, ternary(1, 3)), (2, ternary(1 << 127, u128::MAX))], "negate"),
        ranked(5, vec![], "negate"),
        ranked(0, vec![], "negate"),
        ranked(5, vec![], "NoAction"),
        ranked(5, vec![(1, ternary(4, 3))], "negate"),
        ranked(5, vec![(1, ternary(0, 0))], "negate"),
        default("by_prefix", "discard"),
        TableEntry { action: None, ..default("by_prefix", "discard") },
        TableEntry { priority: 1, ..default("by_prefix", "discard") },
        default("by_prefix", "negate"),
        default("by_constant", "negate"),
    ]
}

fn arrays(program: &Program) -> Vec<Kind> {
    let index = |index| Some(Index { index });
    let counter = |counter_id, index| {
        let data = Some(CounterData { byte_count: 5, packet_count: 6 });
        Kind::CounterEntry(CounterEntry { counter_id, index, data })
    };
    let meter = |index, config| {
        Kind::MeterEntry(MeterEntry { meter_id: program.id("budget"), index, config })
    };
    let rates = |cir, pburst| Some(MeterConfig { cir, cburst: 100, pir: 2_000_000, pburst });
    vec![
        counter(program.id("seen"), index(7)),
        counter(program.id("seen"), index(-1)),
        counter(program.id("seen"), None),
        counter(99, index(0)),
        meter(index(1), rates(1_000_000, 200)),
        meter(index(1), None),
        meter(index(1), rates(-5, 200)),
        meter(index(1), rates(1_000_000, 1 << 32)),
        meter(None, None),
    ]
}

fn replication() -> Vec<Kind> {
    vec![
        group(1, &[3, 7]),
        group(1, &[]),
        group(1, &[3, 3]),
        group(0, &[3]),
        group(1 << 15, &[3]),
        session(1, &[CPU_PORT]),
        session(0, &[CPU_PORT]),
        session(1 << 15, &[CPU_PORT]),
    ]
}

/// The read that covers whatever a write of `kind` could have changed.
fn filter(kind: &Kind) -> Kind {
    match kind {
        Kind::TableEntry(TableEntry { table_id, is_default_action, .. }) => {
            let (table_id, is_default_action) = (*table_id, *is_default_action);
            Kind::TableEntry(TableEntry { table_id, is_default_action, ..Default::default() })
        }
        Kind::CounterEntry(entry) => Kind::CounterEntry(CounterEntry { data: None, ..*entry }),
        Kind::MeterEntry(entry) => Kind::MeterEntry(MeterEntry { config: None, ..*entry }),
        Kind::PacketReplicationEngineEntry(_) => kind.clone(),
    }
}
