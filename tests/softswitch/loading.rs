//! What the embedded switch refuses to load, and that nothing it loads makes it panic.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use secap::{
    p4rt::v1::ForwardingPipelineConfig,
    softswitch::{Device, Output},
};
use serde_json::{Value, json};

use crate::{
    features,
    script::{CPU_PORT, Step},
    support::programs::Program,
};

fn edited(name: &str, edit: impl FnOnce(&mut Value)) -> ForwardingPipelineConfig {
    let mut config = Program::load(name).0;
    let mut program = serde_json::from_slice(&config.p4_device_config).unwrap();
    edit(&mut program);
    config.p4_device_config = program.to_string().into();
    config
}

/// `l2.p4`, with `primitives` as the whole of its default action.
fn doing(primitives: Value) -> ForwardingPipelineConfig {
    edited("l2", |program| {
        let mut actions = program["actions"].as_array_mut().unwrap().iter_mut();
        actions.find(|action| action["name"] == "In.flood").unwrap()["primitives"] = primitives;
    })
}

fn assigning(value: Value) -> ForwardingPipelineConfig {
    let source = json!({"type": "field", "value": ["ethernet", "src"]});
    doing(json!([{"op": "assign", "parameters": [source, value]}]))
}

fn operation(op: &str, left: &Value, right: &Value) -> Value {
    json!({"type": "expression", "value": {"op": op, "left": left, "right": right}})
}

#[track_caller]
fn assert_refused(config: &ForwardingPipelineConfig, cause: &str) {
    let status = Device::new(CPU_PORT).set_pipeline(config).unwrap_err();
    assert!(status.message().contains(cause), "{}", status.message());
}

#[test]
fn what_is_not_covered_is_refused_by_name() {
    let recirculating = doing(json!([{"op": "recirculate", "parameters": []}]));
    assert_refused(&recirculating, "in action `In.flood`: the primitive `recirculate` is not");
    let summing = edited("l2", |program| program["checksums"] = json!([{"name": "ipv4_sum"}]));
    assert_refused(&summing, "the checksum `ipv4_sum` is not supported");
    let ranged = edited("l2", |program| {
        program["pipelines"][0]["tables"][0]["key"][0]["match_type"] = "range".into();
    });
    assert_refused(&ranged, "in table `In.route`: `range` matching is not supported");
}

#[test]
fn arithmetic_that_would_differ_from_unbounded_integers_is_refused() {
    let (mac, one) = (
        json!({"type": "field", "value": ["ethernet", "dst"]}),
        json!({"type": "hexstr", "value": "0x1"}),
    );
    let cube = operation("*", &operation("*", &mac, &mac), &mac);
    Device::new(CPU_PORT).set_pipeline(&assigning(cube.clone())).unwrap();
    assert_refused(&assigning(operation(">>", &cube, &one)), "`>>` on a value of more than 128");
}

#[test]
fn limits_are_enforced() {
    let mut config = Program::load("l2").0;
    config.p4_device_config.resize((8 << 20) + 1, b' ');
    assert_refused(&config, "larger than 8 MiB");

    let one = json!({"type": "hexstr", "value": "0x1"});
    let nested = |depth| (0..depth).fold(one.clone(), |inner, _| operation("^", &inner, &one));
    Device::new(CPU_PORT).set_pipeline(&assigning(nested(55))).unwrap();
    assert_refused(&assigning(nested(70)), "recursion limit");

    let huge = json!([{"name": "huge", "size": u64::MAX, "bitwidth": 8}]);
    assert_refused(&edited("l2", |program| program["register_arrays"] = huge), "with `huge`");
}

#[test]
fn no_program_runs_for_ever() {
    let jump = json!([{"op": "_jump", "parameters": [{"type": "hexstr", "value": "0x0"}]}]);
    assert_refused(&doing(jump), "a loop is not supported");
    let cycle = edited("l2", |program| {
        program["pipelines"][0]["tables"][0]["next_tables"]["In.flood"] = "In.route".into();
    });
    assert_refused(&cycle, "`In.route` is part of a loop");

    let spinning = edited("l2", |program| {
        let state = &mut program["parsers"][0]["parse_states"][0];
        (state["parser_ops"], state["transitions"][0]["next_state"]) = (json!([]), "start".into());
    });
    let mut device = Device::new(CPU_PORT);
    device.set_pipeline(&spinning).unwrap();
    device.receive(1, &[0; 60], Duration::ZERO, &mut |_| panic!("there is no flood group"));
}

#[test]
fn a_refused_pipeline_leaves_the_old_one_running() {
    let (program, mut device) = (Program::load("l2"), Device::new(CPU_PORT));
    device.set_pipeline(&program.0).unwrap();
    program.l2_updates(&[1, 2]).iter().for_each(|update| device.write(update).unwrap());
    let p4info = Program::load("features").0.p4info;
    let status =
        device.set_pipeline(&ForwardingPipelineConfig { p4info, ..program.0 }).unwrap_err();
    assert!(status.message().contains("not of the same program"), "{status}");

    let mut ports = Vec::new();
    device.receive(1, &[0xff; 60], Duration::ZERO, &mut |output| {
        ports.extend(if let Output::Frame { port, .. } = output { Some(port) } else { None });
    });
    assert_eq!(ports, [2]);
}

#[test]
fn timestamps_are_microseconds_that_wrap_at_48_bits() {
    let now = json!({"type": "field", "value": ["standard_metadata", "ingress_global_timestamp"]});
    let (mut device, mut stamps) = (Device::new(CPU_PORT), Vec::<u8>::new());
    device.set_pipeline(&assigning(now)).unwrap();
    device.receive(1, &[0; 14], Duration::from_micros((1 << 48) + 0x0102), &mut |output| {
        stamps.extend(if let Output::Frame { frame, .. } = output { &frame[6..12] } else { &[] });
    });
    assert_eq!(stamps, [0, 0, 0, 0, 1, 2]);
}

#[test]
fn only_a_header_that_is_never_valid_keeps_its_fields_between_frames() {
    let field = |header| json!({"type": "field", "value": [header, "src"]});
    let assign = |to, from| json!({"op": "assign", "parameters": [field(to), field(from)]});
    let add = json!({"op": "add_header", "parameters": [{"type": "header", "value": "spare"}]});
    let nothing = json!({"op": "no_op"});
    for (last, expected) in [(nothing, 7), (add, 0)] {
        let mut config = doing(json!([
            assign("ethernet", "spare"),
            {"op": "assign", "parameters": [field("spare"), {"type": "hexstr", "value": "0x7"}]},
            last,
        ]));
        let mut program: Value = serde_json::from_slice(&config.p4_device_config).unwrap();
        let spare =
            json!({"name": "spare", "id": 99, "header_type": "ethernet_t", "metadata": false});
        program["headers"].as_array_mut().unwrap().push(spare);
        config.p4_device_config = program.to_string().into();

        let (mut device, mut sources) = (Device::new(CPU_PORT), Vec::new());
        device.set_pipeline(&config).unwrap();
        for _ in 0..2 {
            device.receive(1, &[1; 14], Duration::ZERO, &mut |output| {
                sources.extend(if let Output::Frame { frame, .. } = output {
                    Some(frame[11])
                } else {
                    None
                });
            });
        }
        assert_eq!(sources, [0, expected]);
    }
}

/// Puts parts of a program where other parts belong, which gets further than random bytes would.
#[test]
fn no_mutation_of_a_program_panics() {
    fn pointers(value: &Value, at: String, all: &mut Vec<String>) {
        match value {
            Value::Object(map) => {
                map.iter().for_each(|(k, v)| pointers(v, format!("{at}/{k}"), all))
            }
            Value::Array(list) => {
                (0..).zip(list).for_each(|(k, v)| pointers(v, format!("{at}/{k}"), all))
            }
            _ => {}
        }
        all.push(at);
    }
    let (script, mut rng, mut all) = (features::script(), StdRng::seed_from_u64(4), Vec::new());
    let original: Value = serde_json::from_slice(&script.config.p4_device_config).unwrap();
    pointers(&original, String::new(), &mut all);
    let extremes = [json!(0), json!(129), json!(u32::MAX), json!("-0x1"), json!([]), Value::Null];

    let mut loaded = 0;
    for _ in 0..150 {
        let place = all.choose(&mut rng).unwrap();
        let kin: Vec<_> =
            all.iter().filter(|it| it.rsplit('/').next() == place.rsplit('/').next()).collect();
        let borrowed = original.pointer(kin.choose(&mut rng).unwrap()).unwrap();
        let mut program = original.clone();
        *program.pointer_mut(place).unwrap() =
            if rng.random_bool(0.7) { borrowed } else { extremes.choose(&mut rng).unwrap() }
                .clone();

        let (mut device, p4_device_config) = (Device::new(CPU_PORT), program.to_string().into());
        let config = ForwardingPipelineConfig { p4_device_config, ..script.config.clone() };
        loaded += usize::from(device.set_pipeline(&config).is_ok());
        for step in &script.steps[..200] {
            match step {
                Step::Frame(port, frame) => {
                    device.receive(*port, frame, Duration::MAX, &mut |_| {})
                }
                Step::Write(update) => drop(device.write(update)),
                _ => {}
            }
        }
    }
    assert!((30..140).contains(&loaded), "{loaded} were loaded");
}
