//! Compiles p4c's BMv2 JSON into a [`Program`], and refuses by name what the engine lacks.
//!
//! The engine trusts what comes out: every index is in range, and all code ends.

mod actions;
mod assembler;
mod control;
mod expr;
mod info;
mod json;
mod layout;
mod operands;
mod parser;
mod value;

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use prost::Message;

use self::{
    assembler::{Assembler, Label},
    layout::Layout,
};
use super::{
    program::{Array, ParserErrors, Program, Slot, Standard, Table},
    served::DeviceConfig,
};
use crate::p4rt::{config::P4Info, v1::ForwardingPipelineConfig};

const MAX_JSON_BYTES: usize = 8 << 20;
/// Actions are compiled once for each table that has them, so small JSON can mean much code.
const MAX_STEPS: usize = 1 << 20;
const MAX_ARRAYS: usize = 1024;
/// Register, counter and meter cells together.
const MAX_CELLS: usize = 1 << 24;

struct Compiler<'a> {
    document: &'a json::Document,
    actions: HashMap<u32, &'a json::Action>,
    visible_tables: HashSet<&'a str>,
    layout: Layout<'a>,
    code: Assembler,
    standard: Standard,
    errors: ParserErrors,
    /// Ends the parser or the control.
    end: Label,
    /// Whether the current action has run `exit`.
    exited: Slot,
    /// The slot and width of each parameter of the current action.
    parameters: Vec<(Slot, u32)>,
    /// Which of them the last action read, a bit for each.
    parameters_read: u64,
    in_parser: bool,
    steps: usize,
    tables: Vec<Table>,
    action_names: Vec<Vec<&'a str>>,
}

pub fn compile(config: &ForwardingPipelineConfig) -> Result<Program> {
    let info = config.p4info.as_ref().context("there is no P4Info")?;
    let wrapper = wrapper(&config.p4_device_config);
    let text = wrapper.as_ref().map_or(&config.p4_device_config, |it| &it.device_data);
    let limit = MAX_JSON_BYTES >> 20;
    ensure!(text.len() <= MAX_JSON_BYTES, "the JSON is larger than {limit} MiB");
    // serde_json refuses nesting beyond 128 levels, which also bounds our own recursion.
    let document = serde_json::from_slice(text).context("it is not p4c's BMv2 JSON")?;
    check_coverage(&document)?;
    Compiler::new(&document, info)?.run(config, info)
}

/// The P4 tutorials' client wraps the JSON in a protobuf message, and BMv2 takes both forms.
fn wrapper(config: &[u8]) -> Option<DeviceConfig> {
    let is_json = config.trim_ascii_start().starts_with(b"{");
    if is_json { None } else { DeviceConfig::decode(config).ok() }
}

impl<'a> Compiler<'a> {
    fn new(document: &'a json::Document, info: &'a P4Info) -> Result<Self> {
        let (mut layout, mut code) = (Layout::new(document)?, Assembler::default());
        let preambles = info.tables.iter().filter_map(|table| table.preamble.as_ref());
        Ok(Self {
            document,
            actions: document.actions.iter().map(|action| (action.id, action)).collect(),
            visible_tables: preambles.map(|preamble| preamble.name.as_str()).collect(),
            standard: layout.standard()?,
            errors: parser_errors(&document.errors)?,
            end: code.label(),
            exited: layout.scratch()?,
            parameters: Vec::new(),
            parameters_read: 0,
            in_parser: false,
            steps: 0,
            tables: Vec::new(),
            action_names: Vec::new(),
            layout,
            code,
        })
    }

    fn run(mut self, config: &ForwardingPipelineConfig, info: &P4Info) -> Result<Program> {
        let document = self.document;
        let ([parser], [deparser]) = (&document.parsers[..], &document.deparsers[..]) else {
            bail!("only v1model is supported, which has one parser and one deparser");
        };
        ensure!(deparser.primitives.is_empty(), "statements in the deparser are not supported");
        ensure!(deparser.order.len() <= MAX_ARRAYS, "the deparser emits too many headers");

        let entries = [self.parser(parser)?, self.control("ingress")?, self.control("egress")?];
        self.code.place(self.end);
        let field_lists = document.field_lists.iter().map(|list| self.field_list(list));
        let field_lists = field_lists.collect::<Result<_>>()?;
        let emitted = deparser.order.iter().map(|name| self.layout.header(name));
        let emitted =
            emitted.map(|header| header.map(|header| (header, self.layout.valid(header))));
        let emitted = emitted.collect::<Result<_>>()?;

        let (code, addresses) = self.code.finish();
        let [parser, ingress, egress] = entries.map(|label| addresses[label as usize]);
        for action in self.tables.iter_mut().flat_map(|table| &mut table.actions) {
            action.on_hit = addresses[action.on_hit as usize];
            action.on_miss = addresses[action.on_miss as usize];
        }
        let mut program = Program {
            source: ForwardingPipelineConfig { cookie: None, ..config.clone() },
            code,
            parser,
            ingress,
            egress,
            variables: self.layout.variables,
            constants: self.layout.constants.iter().map(|(&value, &slot)| (slot, value)).collect(),
            metadata: self.layout.metadata,
            field_lists,
            standard: self.standard,
            errors: self.errors,
            headers: self.layout.headers,
            emitted,
            tables: self.tables,
            registers: arrays(&document.register_arrays),
            counters: arrays(&document.counter_arrays),
            meters: arrays(&document.meter_arrays),
            packet_in: Vec::new(),
            packet_out: Vec::new(),
        };
        info::bind(&mut program, &self.action_names, info)
            .context("the P4Info is not of the same program as the JSON")?;
        Ok(program)
    }

    fn field_list(&mut self, list: &json::FieldList) -> Result<(u128, Vec<Slot>)> {
        let fields = list.elements.iter().filter(|element| element["type"] == "field");
        let slots = fields.map(|field| {
            let slot = self.layout.field(&field["value"])?.slot;
            let is_metadata = self.layout.metadata.contains(&slot);
            ensure!(is_metadata, "a header's field in a field list is not supported");
            Ok(slot)
        });
        Ok((list.id.into(), slots.collect::<Result<_>>()?))
    }

    fn end_statement(&mut self) -> Result<()> {
        self.layout.end_statement();
        self.spend()
    }

    fn spend(&mut self) -> Result<()> {
        self.steps += 1;
        let small = self.steps.max(self.code.size()) <= MAX_STEPS;
        ensure!(small, "the program has more than {MAX_STEPS} steps");
        Ok(())
    }
}

fn check_coverage(document: &json::Document) -> Result<()> {
    refuse("header union", &document.header_unions)?;
    refuse("value set", &document.parse_vsets)?;
    refuse("checksum", &document.checksums)?;
    refuse("digest", &document.learn_lists)?;
    refuse("extern", &document.extern_instances)?;
    document.actions.iter().try_for_each(control::check_parameters)?;

    for json::Array { name, bitwidth, .. } in &document.register_arrays {
        ensure!(matches!(bitwidth, Some(1..=128)), "register `{name}` must have 1 to 128 bits");
    }
    let all = [&document.register_arrays, &document.counter_arrays, &document.meter_arrays];
    let mut cells = 0usize;
    for (count, json::Array { name, size, is_direct, .. }) in all.into_iter().flatten().enumerate()
    {
        ensure!(!is_direct, "the direct counter or meter `{name}` is not supported");
        ensure!(count < MAX_ARRAYS, "there are over {MAX_ARRAYS} registers, counters and meters");
        cells = cells.saturating_add(*size);
        ensure!(cells <= MAX_CELLS, "with `{name}`, the arrays have more than {MAX_CELLS} cells");
    }
    Ok(())
}

fn refuse(what: &str, found: &[json::Named]) -> Result<()> {
    match found.first() {
        Some(first) => bail!("the {what} `{}` is not supported", first.name),
        None => Ok(()),
    }
}

fn parser_errors(errors: &[(String, u32)]) -> Result<ParserErrors> {
    let number = |wanted: &str| {
        let error = errors.iter().find(|(name, _)| name == wanted);
        error.map(|&(_, number)| number).with_context(|| format!("no error `{wanted}`"))
    };
    Ok(ParserErrors {
        none: number("NoError")?,
        packet_too_short: number("PacketTooShort")?,
        stack_out_of_bounds: number("StackOutOfBounds")?,
        header_too_short: number("HeaderTooShort")?,
        timeout: number("ParserTimeout")?,
        invalid_argument: number("ParserInvalidArgument")?,
    })
}

fn arrays(declared: &[json::Array]) -> Vec<Array> {
    let array = |array: &json::Array| Array {
        name: array.name.clone(),
        id: 0,
        size: array.size,
        in_bytes: array.unit.as_deref() == Some("bytes"),
    };
    declared.iter().map(array).collect()
}
