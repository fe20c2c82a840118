//! Gives slots to fields, constants and intermediate results as the program mentions them.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::{json, value::Value};
use crate::softswitch::program::{FIRST_PARAMETER, Header, HeaderField, Slot, Standard};

const MAX_FIELDS: usize = 1024;
const MAX_HEADER_BYTES: u32 = 16 * 1024;
const MAX_STACK_DEPTH: usize = 64;
/// Standard metadata that we fill in or obey, and that BMv2 lets a program leave out.
const OPTIONAL_STANDARD: [&str; 3] = ["enq_timestamp", "parser_error", "priority"];

#[derive(Clone, Copy)]
pub struct Field {
    pub slot: Slot,
    pub width: u32,
    pub signed: bool,
    /// The header whose bytes it is part of. Metadata and storage have none.
    pub header: Option<u16>,
}

#[derive(Clone)]
pub struct Stack {
    pub headers: Vec<u16>,
    /// How many elements are filled.
    pub next: Slot,
}

struct FieldType<'a> {
    name: &'a str,
    offset: u32,
    /// Zero for a `varbit`.
    width: u32,
    signed: bool,
}

struct Instance<'a> {
    name: &'a str,
    kind: &'a str,
    metadata: bool,
    /// Nothing can make it valid, so its fields are mere storage, which no frame resets.
    storage: bool,
}

/// Variables count up from zero, so that one `fill` resets them. The rest count down.
#[derive(Default)]
pub struct Layout<'a> {
    pub variables: usize,
    pub constants: HashMap<u128, Slot>,
    pub metadata: Vec<Slot>,
    pub headers: Vec<Header>,
    others: usize,
    temporaries: Vec<Slot>,
    temporaries_in_use: usize,
    types: HashMap<&'a str, Vec<FieldType<'a>>>,
    instances: Vec<Instance<'a>>,
    by_name: HashMap<&'a str, u16>,
    fields: HashMap<(u16, usize), Field>,
    stacks: HashMap<&'a str, Stack>,
}

impl<'a> Layout<'a> {
    pub fn new(document: &'a json::Document) -> Result<Self> {
        let mut layout = Self::default();
        let mut max_lengths = HashMap::new();
        for kind in &document.header_types {
            let fields = field_types(kind).with_context(|| format!("in type `{}`", kind.name))?;
            layout.types.insert(&kind.name, fields);
            max_lengths.insert(&kind.name, kind.max_length);
        }

        let (mut by_id, used) = (HashMap::new(), document.headers_used_whole());
        for header in &document.headers {
            let (name, kind) = (header.name.as_str(), header.header_type.as_str());
            let fields = layout.types.get(kind).with_context(|| format!("no type `{kind}`"))?;
            let bits = fields.last().map_or(0, |last| last.offset + last.width);
            ensure!(header.metadata || bits % 8 == 0, "header `{name}` is not whole bytes");
            let bytes = bits as usize / 8;
            let max_bytes = max_lengths[&header.header_type].map_or(bytes, |max| max as usize);

            // There are fewer slots than `u16` has values, and every header takes one.
            let index = layout.headers.len() as u16;
            let valid = layout.variable()?;
            layout.headers.push(Header { valid, bytes, max_bytes, fields: Vec::new() });
            let storage = !header.metadata && !used.contains(name);
            layout.instances.push(Instance { name, kind, metadata: header.metadata, storage });
            layout.by_name.insert(name, index);
            by_id.insert(header.id, index);
        }

        for json::Stack { name, header_ids } in &document.header_stacks {
            let headers: Option<Vec<_>> =
                header_ids.iter().map(|id| by_id.get(id).copied()).collect();
            let headers = headers.with_context(|| format!("stack `{name}` lacks a header"))?;
            ensure!(
                (1..=MAX_STACK_DEPTH).contains(&headers.len()),
                "stack `{name}` must have 1 to {MAX_STACK_DEPTH} elements"
            );
            let next = layout.variable()?;
            layout.stacks.insert(name, Stack { headers, next });
        }
        Ok(layout)
    }

    pub fn standard(&mut self) -> Result<Standard> {
        let header = self.header("standard_metadata").context("only v1model is supported")?;
        let (length, truncate_to) = (self.variable()?, self.variable()?);
        let (clone_session, clone_fields) = (self.variable()?, self.variable()?);
        let mut slot = |name, width| {
            if OPTIONAL_STANDARD.contains(&name) && self.position(header, name).is_none() {
                return self.variable();
            }
            let field = self.field_named(header, name)?;
            // `parser_error` is as wide as the compiler likes.
            ensure!(field.width >= width, "`standard_metadata.{name}` is not as in v1model");
            Ok(field.slot)
        };
        Ok(Standard {
            ingress_port: slot("ingress_port", 9)?,
            egress_spec: slot("egress_spec", 9)?,
            egress_port: slot("egress_port", 9)?,
            instance_type: slot("instance_type", 32)?,
            packet_length: slot("packet_length", 32)?,
            enq_timestamp: slot("enq_timestamp", 32)?,
            ingress_timestamp: slot("ingress_global_timestamp", 48)?,
            egress_timestamp: slot("egress_global_timestamp", 48)?,
            mcast_grp: slot("mcast_grp", 16)?,
            egress_rid: slot("egress_rid", 16)?,
            parser_error: slot("parser_error", 32)?,
            priority: slot("priority", 3)?,
            length,
            truncate_to,
            clone_session,
            clone_fields,
        })
    }

    pub fn header(&self, name: &str) -> Result<u16> {
        self.by_name.get(name).copied().with_context(|| format!("no header `{name}`"))
    }

    pub fn valid(&self, header: u16) -> Slot {
        self.headers[usize::from(header)].valid
    }

    pub fn stack(&self, name: &str) -> Result<Stack> {
        self.stacks.get(name).cloned().with_context(|| format!("no header stack `{name}`"))
    }

    /// The field that `["header", "field"]` names.
    pub fn field(&mut self, path: &Value) -> Result<Field> {
        self.field_named(self.header(json::text(&path[0])?)?, json::text(&path[1])?)
    }

    pub fn field_named(&mut self, header: u16, name: &str) -> Result<Field> {
        if name == "$valid$" {
            return Ok(Field { slot: self.valid(header), width: 1, signed: false, header: None });
        }
        let owner = self.instances[usize::from(header)].name;
        let position = self.position(header, name);
        self.field_at(header, position.with_context(|| format!("no field `{owner}.{name}`"))?)
    }

    fn position(&self, header: u16, name: &str) -> Option<usize> {
        let fields = &self.types[self.instances[usize::from(header)].kind];
        fields.iter().position(|field| field.name == name)
    }

    pub fn field_at(&mut self, header: u16, position: usize) -> Result<Field> {
        if let Some(field) = self.fields.get(&(header, position)) {
            return Ok(*field);
        }
        let Instance { name: owner, kind, metadata, storage } = self.instances[usize::from(header)];
        let Some(&FieldType { name, offset, width, signed }) = self.types[kind].get(position)
        else {
            bail!("header `{owner}` has no field number {position}");
        };
        ensure!(width > 0, "using the content of varbit `{owner}.{name}` is not supported");
        ensure!(width <= 128, "field `{owner}.{name}` has {width} bits, and the limit is 128");

        let slot = if storage { self.scratch() } else { self.variable() }?;
        let on_wire = !metadata && !storage;
        if metadata {
            self.metadata.push(slot);
        } else if on_wire {
            self.headers[usize::from(header)].fields.push(HeaderField { slot, offset, width });
        }
        let field = Field { slot, width, signed, header: on_wire.then_some(header) };
        self.fields.insert((header, position), field);
        Ok(field)
    }

    /// The slots to copy, beside the frame's own bytes, when one header is assigned to another.
    pub fn field_pairs(&mut self, dst: u16, src: u16) -> Result<Vec<(Slot, Slot)>> {
        let [to, from] = [dst, src].map(|header| &self.instances[usize::from(header)]);
        ensure!(to.kind == from.kind, "headers `{}` and `{}` differ in type", to.name, from.name);
        let positions: Vec<_> = (self.types[to.kind].iter().enumerate())
            .filter_map(|(position, field)| (1..=128).contains(&field.width).then_some(position))
            .collect();
        let pair = |at| Ok((self.field_at(dst, at)?.slot, self.field_at(src, at)?.slot));
        positions.into_iter().map(pair).collect()
    }

    pub fn constant(&mut self, value: u128) -> Result<Slot> {
        if let Some(slot) = self.constants.get(&value) {
            return Ok(*slot);
        }
        let slot = self.scratch()?;
        self.constants.insert(value, slot);
        Ok(slot)
    }

    /// A slot that is ours until [`Self::end_statement`].
    pub fn temporary(&mut self) -> Result<Slot> {
        if self.temporaries_in_use == self.temporaries.len() {
            let slot = self.scratch()?;
            self.temporaries.push(slot);
        }
        self.temporaries_in_use += 1;
        Ok(self.temporaries[self.temporaries_in_use - 1])
    }

    pub fn end_statement(&mut self) {
        self.temporaries_in_use = 0;
    }

    /// A slot that keeps its value from frame to frame.
    pub fn scratch(&mut self) -> Result<Slot> {
        self.check_room()?;
        self.others += 1;
        Ok(Slot((FIRST_PARAMETER - self.others) as u16))
    }

    fn variable(&mut self) -> Result<Slot> {
        self.check_room()?;
        self.variables += 1;
        Ok(Slot(self.variables as u16 - 1))
    }

    fn check_room(&self) -> Result<()> {
        let room = self.variables + self.others < FIRST_PARAMETER;
        ensure!(room, "the program uses more than {FIRST_PARAMETER} headers, fields and constants");
        Ok(())
    }
}

fn field_types(kind: &json::HeaderType) -> Result<Vec<FieldType<'_>>> {
    ensure!(kind.fields.len() <= MAX_FIELDS, "there are more than {MAX_FIELDS} fields");
    let mut fields = Vec::new();
    let mut offset = 0u32;
    for (position, field) in kind.fields.iter().enumerate() {
        let [name, width, flags @ ..] = field.as_slice() else { bail!("a field has no width") };
        let name = json::text(name)?;
        let width = if width == "*" {
            let last = position + 1 == kind.fields.len();
            ensure!(last, "varbit `{name}` is supported only as the last field");
            0
        } else {
            json::small(width)?
        };
        let signed = flags.first().is_some_and(Value::is_true);
        fields.push(FieldType { name, offset, width, signed });
        offset = offset.saturating_add(width);
        ensure!(offset / 8 <= MAX_HEADER_BYTES, "it is longer than {MAX_HEADER_BYTES} bytes");
    }
    Ok(fields)
}
