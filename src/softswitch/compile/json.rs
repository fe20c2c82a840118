//! The shape of p4c's BMv2 JSON. Expressions stay untyped until they are compiled.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, de::IgnoredAny};

use super::value::Value;

#[derive(Deserialize)]
pub struct Document {
    pub header_types: Vec<HeaderType>,
    pub headers: Vec<Header>,
    #[serde(default)]
    pub header_stacks: Vec<Stack>,
    #[serde(default)]
    pub field_lists: Vec<FieldList>,
    pub errors: Vec<(String, u32)>,
    pub parsers: Vec<Parser>,
    pub deparsers: Vec<Deparser>,
    #[serde(default)]
    pub register_arrays: Vec<Array>,
    #[serde(default)]
    pub counter_arrays: Vec<Array>,
    #[serde(default)]
    pub meter_arrays: Vec<Array>,
    pub actions: Vec<Action>,
    pub pipelines: Vec<Control>,

    // What follows is only looked at to refuse it.
    #[serde(default)]
    pub header_unions: Vec<Named>,
    #[serde(default)]
    pub parse_vsets: Vec<Named>,
    #[serde(default)]
    pub checksums: Vec<Named>,
    #[serde(default)]
    pub learn_lists: Vec<Named>,
    #[serde(default)]
    pub extern_instances: Vec<Named>,
}

impl Document {
    /// The headers that are in a stack, or that a statement names other than by a field.
    pub fn headers_used_whole(&self) -> HashSet<&str> {
        let stacked: HashSet<_> = self.header_stacks.iter().flat_map(|it| &it.header_ids).collect();
        let stacked = self.headers.iter().filter(|header| stacked.contains(&header.id));
        let mut names: HashSet<_> = stacked.map(|header| header.name.as_str()).collect();

        let states = self.parsers.iter().flat_map(|parser| &parser.parse_states);
        let statements = (states.flat_map(|state| &state.parser_ops))
            .chain(self.actions.iter().flat_map(|action| &action.primitives));
        for operand in statements.flat_map(|statement| &statement.parameters) {
            // In the parser, an action's primitive is itself an operand.
            let inner = operand["parameters"].items().iter();
            let whole = inner
                .chain([operand])
                .filter(|it| it["type"] == "regular" || it["type"] == "header");
            names.extend(whole.filter_map(|operand| operand["value"].as_str()));
        }
        names
    }
}

#[derive(Deserialize)]
pub struct Named {
    pub name: String,
}

#[derive(Deserialize)]
pub struct HeaderType {
    pub name: String,
    /// Each is `[name, width or "*", signed]`; the last may be missing.
    pub fields: Vec<Vec<Value>>,
    pub max_length: Option<u32>,
}

#[derive(Deserialize)]
pub struct Header {
    pub name: String,
    pub id: u32,
    pub header_type: String,
    pub metadata: bool,
}

#[derive(Deserialize)]
pub struct Stack {
    pub name: String,
    pub header_ids: Vec<u32>,
}

#[derive(Deserialize)]
pub struct FieldList {
    pub id: u32,
    pub elements: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Parser {
    pub init_state: String,
    pub parse_states: Vec<State>,
}

#[derive(Deserialize)]
pub struct State {
    pub name: String,
    pub parser_ops: Vec<Primitive>,
    pub transition_key: Vec<Value>,
    pub transitions: Vec<Transition>,
}

#[derive(Deserialize)]
pub struct Transition {
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub value: Option<String>,
    pub mask: Option<String>,
    pub next_state: Option<String>,
}

#[derive(Deserialize)]
pub struct Deparser {
    pub order: Vec<String>,
    #[serde(default)]
    pub primitives: Vec<IgnoredAny>,
}

#[derive(Deserialize)]
pub struct Array {
    pub name: String,
    #[serde(default)]
    pub size: usize,
    #[serde(default)]
    pub is_direct: bool,
    pub bitwidth: Option<u32>,
    #[serde(rename = "type")]
    pub unit: Option<String>,
}

#[derive(Deserialize)]
pub struct Action {
    pub name: String,
    pub id: u32,
    pub runtime_data: Vec<Parameter>,
    pub primitives: Vec<Primitive>,
}

#[derive(Deserialize)]
pub struct Parameter {
    pub bitwidth: u32,
}

#[derive(Deserialize)]
pub struct Primitive {
    pub op: String,
    #[serde(default)]
    pub parameters: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Control {
    pub name: String,
    pub init_table: Option<String>,
    pub tables: Vec<Table>,
    pub conditionals: Vec<Conditional>,
    #[serde(default)]
    pub action_profiles: Vec<Named>,
}

#[derive(Deserialize)]
pub struct Conditional {
    pub name: String,
    pub expression: Value,
    pub true_next: Option<String>,
    pub false_next: Option<String>,
}

#[derive(Deserialize)]
pub struct Table {
    pub name: String,
    pub key: Vec<Key>,
    pub max_size: usize,
    #[serde(default)]
    pub support_timeout: bool,
    pub action_ids: Vec<u32>,
    /// By action name, or by `__HIT__` and `__MISS__`.
    pub next_tables: BTreeMap<String, Option<String>>,
    pub default_entry: Option<Call>,
    #[serde(default)]
    pub entries: Vec<Entry>,
}

#[derive(Deserialize)]
pub struct Key {
    pub match_type: String,
    pub target: Value,
    pub mask: Option<String>,
}

#[derive(Deserialize)]
pub struct Call {
    pub action_id: u32,
    #[serde(default)]
    pub action_data: Vec<String>,
    #[serde(default)]
    pub action_entry_const: bool,
}

#[derive(Deserialize)]
pub struct Entry {
    pub match_key: Vec<Match>,
    pub action_entry: Call,
    /// The lower wins.
    #[serde(default)]
    pub priority: u32,
}

#[derive(Deserialize)]
pub struct Match {
    pub key: String,
    pub mask: Option<String>,
    pub prefix_length: Option<u32>,
}

/// Splits `{"type": .., "value": ..}`.
pub fn typed(value: &Value) -> Result<(&str, &Value)> {
    Ok((value["type"].as_str().context("an operand has no type")?, &value["value"]))
}

/// The name in an operand that must be of one `kind`.
pub fn name_of<'a>(operand: &'a Value, kind: &str) -> Result<&'a str> {
    let (found, name) = typed(operand)?;
    ensure!(found == kind, "a `{found}` operand in place of a `{kind}` is not supported");
    text(name)
}

pub fn text(value: &Value) -> Result<&str> {
    value.as_str().context("a name is not a string")
}

pub fn small(value: &Value) -> Result<u32> {
    let number = value.as_u64().and_then(|number| number.try_into().ok());
    number.with_context(|| format!("`{value}` is not a small whole number"))
}

/// Hexadecimal digits of any length, as `length` big-endian bytes.
pub fn hex_bytes(text: &str, length: usize) -> Result<Vec<u8>> {
    let digits = text.strip_prefix("0x").unwrap_or(text).trim_start_matches('0');
    if digits.len() > 2 * length {
        bail!("the constant `{text}` is wider than {} bits", 8 * length);
    }
    hex::decode("0".repeat(2 * length - digits.len()) + digits)
        .with_context(|| format!("`{text}` is not hexadecimal"))
}

/// A constant in two's complement, and whether it is negative.
pub fn constant(text: &str) -> Result<(u128, bool)> {
    let (digits, negative) = text.strip_prefix('-').map_or((text, false), |rest| (rest, true));
    let magnitude = crate::p4rt::decode(&hex_bytes(digits, 16)?).unwrap_or_default();
    ensure!(!negative || magnitude <= 1 << 127, "the constant `{text}` is wider than 128 bits");
    Ok(if negative { (magnitude.wrapping_neg(), magnitude != 0) } else { (magnitude, false) })
}

/// A constant cut to `width` bits.
pub fn unsigned(text: &str, width: u32) -> Result<u128> {
    Ok(constant(text)?.0 & crate::softswitch::bits::ones(width))
}
