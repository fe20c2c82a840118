//! Spares BMv2 the zeroing of fields that are always written before they are read.
//!
//! p4c makes a metadata field of every local variable and intermediate result, and BMv2 zeroes all
//! metadata for each frame, one big integer at a time. It leaves a header's fields alone, so those
//! that need no zeroing are moved to a header that is never parsed or emitted.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{Fields, METADATA, list, mentioned_of, padded, redirect, take_fields};

const SCRATCH: &str = "scratch";

pub fn move_temporaries(program: &mut Value) -> Result<()> {
    let kept: BTreeSet<String> = must_be_zeroed(program).into_iter().map(String::from).collect();
    let moved = take_fields(program, METADATA, |name| !kept.contains(name))?;
    redirect(program, &moved, SCRATCH);
    let types = program["header_types"].as_array_mut().context("p4c's output has no types")?;
    types.push(json!({"name": SCRATCH, "id": next_id(types), "fields": padded(moved)}));
    let headers = program["headers"].as_array_mut().context("p4c's output has no headers")?;
    headers.push(json!({
        "name": SCRATCH,
        "id": next_id(headers),
        "header_type": SCRATCH,
        "metadata": false,
        "pi_omit": true,
    }));
    Ok(())
}

fn next_id(objects: &[Value]) -> u64 {
    objects.iter().filter_map(|object| object["id"].as_u64()).max().map_or(0, |last| last + 1)
}

fn mentioned(value: &Value) -> Fields<'_> {
    mentioned_of(METADATA, value)
}

/// The fields that the parser, ingress or egress may read before it has written them, and those
/// that anything else names. A table's key is among them, since BMv2 takes an invalid header's as 0.
fn must_be_zeroed(program: &Value) -> Fields<'_> {
    let parts = program.as_object().into_iter().flatten();
    let others = parts.filter(|(name, _)| !["parsers", "actions", "pipelines"].contains(&&***name));
    let mut fields: Fields = others.flat_map(|(_, part)| mentioned(part)).collect();

    for parser in list(&program["parsers"]) {
        let mut stage = Stage::default();
        for state in list(&parser["parse_states"]) {
            let mut way = Way::through(list(&state["parser_ops"]));
            way.read(&state["transition_key"]);
            way.next = list(&state["transitions"]).iter().map(|it| &it["next_state"]).collect();
            stage.add(state, way);
        }
        fields.extend(stage.reads_from(&parser["init_state"]));
    }
    for pipeline in list(&program["pipelines"]) {
        let mut stage = Stage::default();
        for branch in list(&pipeline["conditionals"]) {
            let mut way = Way::default();
            way.read(&branch["expression"]);
            way.next = vec![&branch["true_next"], &branch["false_next"]];
            stage.add(branch, way);
        }
        for table in list(&pipeline["tables"]) {
            fields.extend(mentioned(table));
            ways_through(table, program).into_iter().for_each(|way| stage.add(table, way));
        }
        fields.extend(stage.reads_from(&pipeline["init_table"]));
    }
    fields
}

/// One for each action. A miss runs none, unless there is a default that stays.
fn ways_through<'a>(table: &'a Value, program: &'a Value) -> Vec<Way<'a>> {
    let named = table["next_tables"].as_object().into_iter().flat_map(|next| next.values());
    let next: Vec<_> = named.chain([&table["base_default_next"]]).collect();
    let ids = list(&table["action_ids"]);
    let actions = list(&program["actions"]).iter().filter(|action| ids.contains(&action["id"]));
    let ways = actions.map(|action| Way::through(list(&action["primitives"])));
    let may_run_none = table["default_entry"]["action_const"] != true;
    let ways = ways.chain(may_run_none.then(Way::default));
    ways.map(|way| Way { next: next.clone(), ..way }).collect()
}

/// One way through a parser state, a table or a condition.
#[derive(Default)]
struct Way<'a> {
    /// What it reads before it has written it.
    reads: Fields<'a>,
    writes: Fields<'a>,
    next: Vec<&'a Value>,
}

impl<'a> Way<'a> {
    fn through(steps: &'a [Value]) -> Self {
        let mut way = Self::default();
        let mut is_sure = true;
        for step in steps {
            let (operation, operands) = (step["op"].as_str(), list(&step["parameters"]));
            is_sure &= !operation.is_some_and(|name| name.starts_with("_jump"));
            let target = match operation {
                Some("assign" | "set" | "register_read") => Some(0),
                Some("execute_meter") => Some(2),
                _ => None,
            };
            let sources = operands.iter().enumerate().filter(|&(at, _)| Some(at) != target);
            sources.for_each(|(_, source)| way.read(source));
            let target = target.and_then(|at| operands.get(at)).filter(|_| is_sure);
            way.writes.extend(target.into_iter().flat_map(mentioned));
        }
        way
    }

    fn read(&mut self, value: &'a Value) {
        self.reads.extend(mentioned(value).difference(&self.writes));
    }
}

/// The parser, ingress or egress, with the ways through each of its nodes.
#[derive(Default)]
struct Stage<'a>(Vec<(&'a str, Way<'a>)>);

impl<'a> Stage<'a> {
    fn add(&mut self, node: &'a Value, way: Way<'a>) {
        self.0.push((node["name"].as_str().unwrap_or_default(), way));
    }

    /// What some path from `start` reads before writing it.
    fn reads_from(&self, start: &Value) -> Fields<'a> {
        let mut live: BTreeMap<&str, Fields> = BTreeMap::new();
        loop {
            let mut grew = false;
            for (name, way) in self.0.iter().rev() {
                let later = way.next.iter().filter_map(|next| live.get(next.as_str()?)).flatten();
                let later = later.filter(|field| !way.writes.contains(*field));
                for field in later.chain(&way.reads).copied().collect::<Vec<_>>() {
                    grew |= live.entry(name).or_default().insert(field);
                }
            }
            if !grew {
                return start.as_str().and_then(|start| live.remove(start)).unwrap_or_default();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(name: &str) -> Value {
        json!({"type": "field", "value": [METADATA, name]})
    }

    fn assign(to: &str, from: &[&str]) -> Value {
        let from: Vec<_> = from.iter().map(|name| field(name)).collect();
        json!({"op": "assign", "parameters": [field(to), from]})
    }

    fn table(name: &str, action: u64, key: &[&str], next: Option<&str>) -> Value {
        let key: Vec<_> = key.iter().map(|name| json!({"target": [METADATA, name]})).collect();
        json!({"name": name, "action_ids": [action], "key": key, "base_default_next": next,
               "default_entry": {"action_const": name != "lookup"}})
    }

    #[test]
    fn only_fields_that_every_path_writes_first_are_moved() {
        let names = "local both metered one_branch counted parsed key on_hit listed skipped";
        let fields: Vec<_> = names.split(' ').map(|name| json!([name, 3, false])).collect();
        let everything: Vec<_> = names.split(' ').collect();
        let jump = json!({"op": "_jump_if_zero", "parameters": []});
        let meter = json!({"op": "execute_meter", "parameters": [0, 0, field("metered")]});
        let mut program = json!({
            "header_types": [{"name": "t", "id": 0, "fields": fields}],
            "headers": [{"name": METADATA, "id": 0, "header_type": "t"}],
            "field_lists": [{"elements": [field("listed")]}],
            "parsers": [{"init_state": "s", "parse_states": [
                {"name": "s", "parser_ops": [assign("parsed", &[])]},
            ]}],
            "actions": [
                {"id": 0, "primitives": [assign("both", &[]), assign("one_branch", &[])]},
                {"id": 1, "primitives": [assign("both", &[])]},
                {"id": 2, "primitives": [assign("on_hit", &[])]},
                {"id": 3, "primitives": [
                    assign("local", &[]), assign("listed", &[]), assign("counted", &["counted"]),
                    meter, jump, assign("skipped", &[]), assign("local", &everything),
                ]},
            ],
            "pipelines": [{
                "init_table": "if",
                "conditionals": [{"name": "if", "true_next": "yes", "false_next": "no"}],
                "tables": [
                    table("yes", 0, &[], Some("lookup")),
                    table("no", 1, &[], Some("lookup")),
                    table("lookup", 2, &["key"], Some("last")),
                    table("last", 3, &[], None),
                ],
            }],
        });
        move_temporaries(&mut program).unwrap();
        let moved = json!([
            ["local", 3, false],
            ["both", 3, false],
            ["metered", 3, false],
            ["_padding", 7, false]
        ]);
        assert_eq!(program["header_types"][1]["fields"], moved);
        let target = &program["actions"][1]["primitives"][0]["parameters"][0];
        assert_eq!(target["value"], json!([SCRATCH, "both"]));
    }
}
