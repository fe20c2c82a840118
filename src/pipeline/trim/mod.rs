//! Changes to p4c's JSON that spare BMv2 work on every frame, and leave each frame's fate the same.

mod masks;
mod scratch;
mod standard;

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde_json::{Value, json};

/// p4c's name for the header that holds all the program's metadata.
const METADATA: &str = "scalars";
const PADDING: &str = "_padding";

type Fields<'a> = BTreeSet<&'a str>;

pub fn trim(program: &mut Value) -> Result<()> {
    scratch::move_temporaries(program)?;
    standard::remove_unused(program)?;
    standard::absorb_metadata(program)?;
    masks::remove_idle(program);
    remove_defaults(program);
    Ok(())
}

/// Leaves out the members of a table that only say what a target assumes without them. A table with
/// no key also gives up its room for 1,024 entries, which BMv2 would allocate.
fn remove_defaults(program: &mut Value) {
    let controls = program["pipelines"].as_array_mut().into_iter().flatten();
    let tables = controls.filter_map(|control| control["tables"].as_array_mut()).flatten();
    for table in tables.filter_map(Value::as_object_mut) {
        if table.get("key").is_some_and(|key| list(key).is_empty()) {
            table.insert("max_size".into(), 1.into());
        }
        table.retain(|name, value| match name.as_str() {
            // It repeats `action_ids`.
            "actions" => false,
            "direct_meters" => !value.is_null(),
            "support_timeout" | "with_counters" => *value != false,
            _ => true,
        });
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn name_of(field: &Value) -> &str {
    field[0].as_str().unwrap_or_default()
}

/// The fields of a header's type.
fn fields_of<'a>(program: &'a mut Value, header: &str) -> Result<&'a mut Value> {
    let missing = || format!("p4c's output has no header `{header}`");
    let instance = list(&program["headers"]).iter().find(|it| it["name"] == header);
    let type_name = instance.with_context(missing)?["header_type"].clone();
    let mut types = program["header_types"].as_array_mut().into_iter().flatten();
    Ok(&mut types.find(|it| it["name"] == type_name).with_context(missing)?["fields"])
}

/// Takes the fields that `pick` chooses by name out of a header's type.
fn take_fields(
    program: &mut Value,
    header: &str,
    pick: impl Fn(&str) -> bool,
) -> Result<Vec<Value>> {
    let fields = fields_of(program, header)?;
    let named = list(fields).iter().filter(|it| !name_of(it).starts_with(PADDING));
    let (taken, kept) = named.cloned().partition(|it| pick(name_of(it)));
    *fields = padded(kept);
    Ok(taken)
}

/// Makes every reference to these fields of the metadata one to `header`.
fn redirect(value: &mut Value, fields: &[Value], header: &str) {
    if field_of(METADATA, value).is_some_and(|name| fields.iter().any(|it| name_of(it) == name)) {
        value[0] = header.into();
    }
    match value {
        Value::Array(items) => items.iter_mut().for_each(|it| redirect(it, fields, header)),
        Value::Object(members) => members.values_mut().for_each(|it| redirect(it, fields, header)),
        _ => {}
    }
}

/// BMv2 wants whole bytes, even of metadata.
fn padded(mut fields: Vec<Value>) -> Value {
    let bits: u64 = fields.iter().filter_map(|field| field[1].as_u64()).sum();
    if !bits.is_multiple_of(8) {
        fields.push(json!([PADDING, 8 - bits % 8, false]));
    }
    fields.into()
}

/// The field, if this is a reference to one of `header`'s.
fn field_of<'a>(header: &str, value: &'a Value) -> Option<&'a str> {
    match list(value) {
        [owner, field] if owner == header => field.as_str(),
        _ => None,
    }
}

/// The fields of `header` that are named anywhere in `value`.
fn mentioned_of<'a>(header: &str, value: &'a Value) -> Fields<'a> {
    let within = |part| mentioned_of(header, part);
    match (field_of(header, value), value) {
        (Some(field), _) => [field].into(),
        (_, Value::Array(items)) => items.iter().flat_map(within).collect(),
        (_, Value::Object(members)) => members.values().flat_map(within).collect(),
        _ => Fields::new(),
    }
}
