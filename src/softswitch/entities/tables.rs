//! Table entries.

use tonic::Status;

use super::{find, number, select, shortest};
use crate::{
    p4rt::v1::{
        Action, FieldMatch, TableAction, TableEntry,
        action::Param,
        field_match::{Exact, FieldMatchType, Lpm, Optional, Ternary},
        table_action,
        update::Type,
    },
    softswitch::{
        bits::{ones, prefix},
        engine::table::{Entry, Notes},
        pipeline::Pipeline,
        program::{Call, KeyField, MatchKind, Rule, Table},
    },
};

fn invalid<T>(message: &str) -> Result<T, Status> {
    Err(Status::invalid_argument(message))
}

pub fn write(pipeline: &Pipeline, change: Type, message: &TableEntry) -> Result<(), Status> {
    let tables = &pipeline.program.tables;
    let position = find(tables.iter().map(|table| table.id), message.table_id, "table")?;
    let table = &tables[position];
    if message.is_default_action {
        let default = new_default(table, change, message)?;
        pipeline.tables.write().entries[position].default = default;
        return Ok(());
    }

    let rule = rule(table, message)?;
    let entry = if change == Type::Delete { None } else { Some(entry(table, message)?) };
    if table.const_entries {
        return Err(Status::permission_denied(format!("`{}` is constant", table.name)));
    }
    let entries = &mut pipeline.tables.write().entries[position];
    match (change, entries.get(&rule).is_some(), entry) {
        (Type::Insert, true, _) => return Err(Status::already_exists("the entry exists")),
        (Type::Insert, false, _) if entries.count() >= table.size => {
            return Err(Status::resource_exhausted(format!("`{}` is full", table.name)));
        }
        (Type::Modify | Type::Delete, false, _) => return Err(Status::not_found("no such entry")),
        (_, _, Some(entry)) => entries.put(rule, entry),
        (_, _, None) => entries.remove(&rule).unwrap_or_default(),
    }
    Ok(())
}

fn new_default(table: &Table, change: Type, message: &TableEntry) -> Result<Entry, Status> {
    if change != Type::Modify {
        return invalid("a default entry can only be modified");
    }
    if !message.r#match.is_empty() || message.priority != 0 {
        return invalid("a default entry has no key and no priority");
    }
    if table.const_default {
        return Err(Status::permission_denied("the default action is constant"));
    }
    match message.action {
        Some(_) => entry(table, message),
        None => Ok(Entry { call: table.default.clone(), notes: None }),
    }
}

fn rule(table: &Table, message: &TableEntry) -> Result<Rule, Status> {
    if table.key.is_empty() {
        return invalid("a table without a key has only a default entry");
    }
    let mut rule = Rule::matching_anything(table.key_words);
    let mut used = 0;
    for field in &table.key {
        match message.r#match.iter().find(|given| given.field_id == field.id) {
            Some(given) => {
                let (value, mask) = value_and_mask(field, given)?;
                rule.require(field, value, mask);
                used += 1;
            }
            None if field.kind == MatchKind::Exact => return invalid("an exact field is missing"),
            None => {}
        }
    }
    if used != message.r#match.len() {
        return invalid("the key has an unknown or repeated field");
    }
    match (table.has_priorities(), message.priority) {
        (true, 1..) => rule.rank = message.priority,
        (true, _) => return invalid("an entry of this table needs a positive priority"),
        (false, 0) => {}
        (false, _) => return invalid("entries of this table have no priority"),
    }
    Ok(rule)
}

fn value_and_mask(field: &KeyField, given: &FieldMatch) -> Result<(u128, u128), Status> {
    let width = field.width;
    let (value, mask) = match (field.kind, &given.field_match_type) {
        (MatchKind::Exact, Some(FieldMatchType::Exact(Exact { value })))
        | (MatchKind::Optional, Some(FieldMatchType::Optional(Optional { value }))) => {
            (value, ones(width))
        }
        (MatchKind::Ternary, Some(FieldMatchType::Ternary(Ternary { value, mask }))) => {
            (value, number(mask, width)?)
        }
        (MatchKind::Lpm, Some(FieldMatchType::Lpm(Lpm { value, prefix_len }))) => {
            match u32::try_from(*prefix_len) {
                Ok(length) if length <= width => (value, prefix(length, width)),
                _ => return invalid("a prefix length is out of range"),
            }
        }
        _ => return invalid("a field has the wrong kind of match"),
    };
    match number(value, width)? {
        _ if mask == 0 => invalid("a field that matches anything must be left out"),
        value if value & !mask != 0 => invalid("a value has bits outside its mask"),
        value => Ok((value, mask)),
    }
}

fn entry(table: &Table, message: &TableEntry) -> Result<Entry, Status> {
    if message.idle_timeout_ns != 0 {
        return invalid("the table has no idle timeout");
    }
    let Some(TableAction { r#type: Some(table_action::Type::Action(given)) }) = &message.action
    else {
        return invalid("the entry needs an action");
    };
    let ids = table.actions.iter().map(|action| action.id);
    let position = find(ids, given.action_id, "action of this table")?;
    let action = &table.actions[position];
    if !(if message.is_default_action { action.as_default } else { action.in_entries }) {
        return Err(Status::permission_denied("the action's scope forbids this use"));
    }

    let argument = |&(id, width): &(u32, u32)| {
        let param = given.params.iter().find(|param| param.param_id == id);
        param.map_or_else(|| invalid("a parameter is missing"), |param| number(&param.value, width))
    };
    let arguments = action.parameters.iter().map(argument).collect::<Result<_, _>>()?;
    if given.params.len() != action.parameters.len() {
        return invalid("the action has an unknown or repeated parameter");
    }
    let notes = Notes {
        controller_metadata: message.controller_metadata,
        metadata: message.metadata.clone(),
    };
    let notes = (notes != Notes::default()).then(|| notes.into());
    Ok(Entry { call: Call { action: position, arguments }, notes })
}

pub fn read(pipeline: &Pipeline, filter: &TableEntry) -> Result<Vec<TableEntry>, Status> {
    let tables = &pipeline.program.tables;
    let state = pipeline.tables.read();
    let mut found = Vec::new();
    for position in select(tables.iter().map(|table| table.id), filter.table_id, "table")? {
        let (table, entries) = (&tables[position], &state.entries[position]);
        if filter.is_default_action {
            found.push(message(table, None, &entries.default));
        } else if filter.r#match.is_empty() {
            found.extend(entries.iter().map(|(rule, entry)| message(table, Some(&rule), entry)));
        } else {
            let rule = rule(table, filter)?;
            found.extend(entries.get(&rule).map(|entry| message(table, Some(&rule), entry)));
        }
    }
    Ok(found)
}

/// The default entry has no rule.
fn message(table: &Table, rule: Option<&Rule>, entry: &Entry) -> TableEntry {
    let action = &table.actions[entry.call.action];
    let params = (action.parameters.iter().zip(&entry.call.arguments))
        .map(|(&(param_id, _), &value)| Param { param_id, value: shortest(value) });
    let action = Action { action_id: action.id, params: params.collect() };
    let Notes { controller_metadata, metadata } =
        entry.notes.as_deref().cloned().unwrap_or_default();
    TableEntry {
        table_id: table.id,
        r#match: table.key.iter().filter_map(|field| field_match(field, rule?)).collect(),
        action: Some(TableAction { r#type: Some(table_action::Type::Action(action)) }),
        priority: rule.filter(|_| table.has_priorities()).map_or(0, |rule| rule.rank),
        is_default_action: rule.is_none(),
        is_const: rule.is_some() && table.const_entries,
        idle_timeout_ns: 0,
        controller_metadata,
        metadata,
    }
}

fn field_match(field: &KeyField, rule: &Rule) -> Option<FieldMatch> {
    let part = |words: &[u128]| words[field.word] >> field.shift & ones(field.width);
    let (value, mask) = (shortest(part(&rule.value)), part(&rule.mask));
    let kind = match field.kind {
        _ if mask == 0 => return None,
        MatchKind::Exact => FieldMatchType::Exact(Exact { value }),
        MatchKind::Optional => FieldMatchType::Optional(Optional { value }),
        MatchKind::Ternary => FieldMatchType::Ternary(Ternary { value, mask: shortest(mask) }),
        MatchKind::Lpm => FieldMatchType::Lpm(Lpm { value, prefix_len: mask.count_ones() as i32 }),
    };
    Some(FieldMatch { field_id: field.id, field_match_type: Some(kind) })
}
