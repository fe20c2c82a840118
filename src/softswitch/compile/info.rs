//! Ties P4Info's IDs to the compiled program, and checks that the two describe the same one.

use anyhow::{Context, Result, ensure};

use crate::{
    p4rt::config::{
        self, P4Info, Preamble,
        action_ref::Scope,
        match_field::{Match, MatchType},
    },
    softswitch::program::{Array, ControllerField, MatchKind, Program, Table},
};

const MAX_CONTROLLER_FIELDS: usize = 256;

/// `action_names` lists the actions of each table of `program`.
pub fn bind(program: &mut Program, action_names: &[Vec<&str>], info: &P4Info) -> Result<()> {
    for described in &info.tables {
        let (id, name) = identity(&described.preamble)?;
        let position = program.tables.iter().position(|table| table.name == name);
        let position = position.with_context(|| format!("the JSON has no table `{name}`"))?;
        program.tables[position].id = id;
        bind_table(&mut program.tables[position], &action_names[position], described, info)
            .with_context(|| format!("in table `{name}`"))?;
    }
    for counter in &info.counters {
        bind_array(&mut program.counters, &counter.preamble)?;
    }
    for meter in &info.meters {
        bind_array(&mut program.meters, &meter.preamble)?;
    }
    for header in &info.controller_packet_metadata {
        match identity(&header.preamble)?.1 {
            "packet_in" => program.packet_in = controller_fields(header)?,
            "packet_out" => program.packet_out = controller_fields(header)?,
            _ => {}
        }
    }
    Ok(())
}

fn identity(preamble: &Option<Preamble>) -> Result<(u32, &str)> {
    let preamble = preamble.as_ref().filter(|preamble| preamble.id != 0);
    preamble.map(|preamble| (preamble.id, preamble.name.as_str())).context("an object has no ID")
}

fn bind_table(
    table: &mut Table,
    action_names: &[&str],
    described: &config::Table,
    info: &P4Info,
) -> Result<()> {
    table.const_entries = described.is_const_table;
    table.const_default |= described.const_default_action_id != 0;

    ensure!(table.key.len() == described.match_fields.len(), "the keys differ in length");
    for (field, described) in table.key.iter_mut().zip(&described.match_fields) {
        let kind = match described.r#match {
            Some(Match::MatchType(kind)) => MatchType::try_from(kind).unwrap_or_default(),
            _ => MatchType::Unspecified,
        };
        match (kind, field.kind) {
            (MatchType::Exact, MatchKind::Exact)
            | (MatchType::Lpm, MatchKind::Lpm)
            | (MatchType::Ternary, MatchKind::Ternary) => {}
            (MatchType::Optional, MatchKind::Ternary | MatchKind::Optional) => {
                field.kind = MatchKind::Optional;
            }
            _ => anyhow::bail!("key `{}` differs in kind", described.name),
        }
        let same = i64::from(described.bitwidth) == i64::from(field.width);
        ensure!(same, "key `{}` differs in width", described.name);
        field.id = described.id;
    }

    for reference in &described.action_refs {
        let is_it = |action: &&config::Action| {
            action.preamble.as_ref().is_some_and(|preamble| preamble.id == reference.id)
        };
        let described = info.actions.iter().find(is_it);
        let described = described.with_context(|| format!("no action has ID {}", reference.id))?;
        let (id, name) = identity(&described.preamble)?;
        let position = action_names.iter().position(|other| *other == name);
        let position = position.with_context(|| format!("the JSON has no action `{name}`"))?;

        let action = &mut table.actions[position];
        let widths = action.parameters.iter().map(|&(_, width)| i64::from(width));
        let same = widths.eq(described.params.iter().map(|param| i64::from(param.bitwidth)));
        ensure!(same, "the parameters of `{name}` differ");
        for ((id, _), param) in action.parameters.iter_mut().zip(&described.params) {
            *id = param.id;
        }
        action.id = id;
        action.in_entries = reference.scope() != Scope::DefaultOnly;
        action.as_default = reference.scope() != Scope::TableOnly;
    }
    Ok(())
}

fn bind_array(arrays: &mut [Array], preamble: &Option<Preamble>) -> Result<()> {
    let (id, name) = identity(preamble)?;
    let array = arrays.iter_mut().find(|array| array.name == name);
    array.with_context(|| format!("the JSON has no counter or meter `{name}`"))?.id = id;
    Ok(())
}

fn controller_fields(header: &config::ControllerPacketMetadata) -> Result<Vec<ControllerField>> {
    let few = header.metadata.len() <= MAX_CONTROLLER_FIELDS;
    ensure!(few, "a controller header has more than {MAX_CONTROLLER_FIELDS} fields");
    let (mut fields, mut offset) = (Vec::new(), 0);
    for field in &header.metadata {
        let narrow = (1..=128).contains(&field.bitwidth);
        ensure!(narrow, "controller header field `{}` must have 1 to 128 bits", field.name);
        fields.push(ControllerField { id: field.id, offset, width: field.bitwidth as u32 });
        offset += field.bitwidth as usize;
    }
    Ok(fields)
}
