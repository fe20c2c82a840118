//! The ingress and egress controls: graphs of conditionals and tables.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use petgraph::{algo::toposort, graph::DiGraph};

use super::{Compiler, assembler::Label, expr::Expr, json};
use crate::softswitch::{
    bits::{ones, prefix},
    program::{
        Call, FIRST_PARAMETER, KeyField, MAX_KEY_WORDS, MAX_PARAMETERS, MatchKind, Op, Rule, Slot,
        Table, TableAction,
    },
};

#[derive(Clone, Copy)]
enum Node<'a> {
    Conditional(&'a json::Conditional),
    Table(&'a json::Table),
}

impl<'a> Node<'a> {
    fn name(self) -> &'a str {
        match self {
            Self::Conditional(conditional) => &conditional.name,
            Self::Table(table) => &table.name,
        }
    }

    fn successors(self) -> Vec<&'a String> {
        match self {
            Self::Conditional(node) => node.true_next.iter().chain(&node.false_next).collect(),
            Self::Table(table) => table.next_tables.values().flatten().collect(),
        }
    }
}

/// The label of each node of a control.
struct Labels<'a> {
    nodes: HashMap<&'a str, Label>,
    end: Label,
}

impl Labels<'_> {
    fn of(&self, name: &Option<String>) -> Result<Label> {
        let Some(name) = name else { return Ok(self.end) };
        self.nodes.get(name.as_str()).copied().with_context(|| format!("no table `{name}`"))
    }

    fn after(&self, table: &json::Table, action: &json::Action, hit: bool) -> Result<Label> {
        let outcome = if hit { "__HIT__" } else { "__MISS__" };
        let next = table.next_tables.get(outcome).or_else(|| table.next_tables.get(&action.name));
        self.of(next.with_context(|| format!("nothing follows action `{}`", action.name))?)
    }
}

impl<'a> Compiler<'a> {
    pub(super) fn control(&mut self, name: &str) -> Result<Label> {
        let control = self.document.pipelines.iter().find(|control| control.name == name);
        let control = control.with_context(|| format!("there is no `{name}` control"))?;
        super::refuse("action profile", &control.action_profiles)?;

        let order = in_order(control)?;
        let nodes = order.iter().map(|node| (node.name(), self.code.label())).collect();
        let labels = Labels { nodes, end: self.end };
        for node in order {
            self.code.place(labels.nodes[node.name()]);
            match node {
                Node::Conditional(conditional) => (self.conditional(conditional, &labels))
                    .with_context(|| format!("in conditional `{}`", conditional.name))?,
                Node::Table(table) => (self.table(table, &labels))
                    .with_context(|| format!("in table `{}`", table.name))?,
            }
            self.end_statement()?;
        }
        labels.of(&control.init_table)
    }

    fn conditional(&mut self, node: &json::Conditional, labels: &Labels) -> Result<()> {
        let condition = self.condition(&node.expression)?;
        self.jump_if(&condition, false, labels.of(&node.false_next)?)?;
        self.code.emit(Op::Jump(labels.of(&node.true_next)?));
        Ok(())
    }

    fn table(&mut self, table: &json::Table, labels: &Labels) -> Result<()> {
        ensure!(!table.support_timeout, "idle timeouts are not supported");
        let actions = table.action_ids.iter().map(|id| {
            self.actions.get(id).copied().with_context(|| format!("no action number {id}"))
        });
        let actions = actions.collect::<Result<Vec<_>>>()?;
        let declared = table.default_entry.as_ref().context("it has no default action")?;
        let default = call(declared, &actions)?;

        // p4c wraps each run of plain statements in a table that no controller can see or change.
        if table.key.is_empty() && !self.visible_tables.contains(table.name.as_str()) {
            let arguments = default.arguments.iter().map(|&value| self.layout.constant(value));
            let (arguments, action) = (arguments.collect::<Result<_>>()?, actions[default.action]);
            self.action(action, arguments)?;
            self.code.emit(Op::Jump(labels.after(table, action, false)?));
            return Ok(());
        }

        let key = self.key(&table.key)?;
        let number = self.tables.len().try_into().context("there are too many tables")?;
        self.code.emit(Op::Lookup { table: number });
        let mut compiled = Table {
            name: table.name.clone(),
            id: 0,
            size: table.max_size,
            key_words: key.last().map_or(1, |field| field.word + 1),
            key,
            actions: Vec::new(),
            default,
            const_default: declared.action_entry_const,
            entries: Vec::new(),
            const_entries: false,
        };
        for &action in &actions {
            let [hit, miss] = [true, false].map(|hit| labels.after(table, action, hit));
            let (hit, miss) = (hit?, miss?);
            let on_hit = self.table_action(action, hit)?;
            let on_miss = if miss == hit { on_hit } else { self.table_action(action, miss)? };
            compiled.actions.push(TableAction {
                id: 0,
                parameters: action.runtime_data.iter().map(|data| (0, data.bitwidth)).collect(),
                reads: self.parameters_read,
                in_entries: true,
                as_default: true,
                on_hit,
                on_miss,
            });
        }
        for entry in &table.entries {
            self.spend()?;
            compiled.entries.push((rule(&compiled, entry)?, call(&entry.action_entry, &actions)?));
        }
        self.tables.push(compiled);
        self.action_names.push(actions.iter().map(|action| action.name.as_str()).collect());
        Ok(())
    }

    fn table_action(&mut self, action: &json::Action, next: Label) -> Result<Label> {
        let start = self.code.here();
        let slots = (FIRST_PARAMETER..).take(action.runtime_data.len());
        self.action(action, slots.map(|slot| Slot(slot as u16)).collect())?;
        self.code.emit(Op::Jump(next));
        self.spend()?;
        Ok(start)
    }

    /// Packs the fields into words, with none across a boundary.
    fn key(&mut self, keys: &[json::Key]) -> Result<Vec<KeyField>> {
        let (mut fields, mut word, mut shift) = (Vec::new(), 0, 0);
        for key in keys {
            let kind = match key.match_type.as_str() {
                "exact" => MatchKind::Exact,
                "lpm" => MatchKind::Lpm,
                "ternary" => MatchKind::Ternary,
                "optional" => MatchKind::Optional,
                other => bail!("`{other}` matching is not supported"),
            };
            let field = self.layout.field(&key.target)?;
            let (width, mut bits) = (field.width, Expr::slot(field.slot, field.width));
            if let Some(mask) = &key.mask {
                bits = bits.masked(json::unsigned(mask, width)?);
            }
            if shift + width > u128::BITS {
                (word, shift) = (word + 1, 0);
            }
            ensure!(word < MAX_KEY_WORDS, "its key needs more than {MAX_KEY_WORDS} × 128 bits");
            fields.push(KeyField { id: 0, kind, slot: self.evaluate(&bits)?, width, word, shift });
            shift += width;
        }
        Ok(fields)
    }
}

/// The nodes, each before all that can follow it. So every jump leads forward, and the code ends.
fn in_order(control: &json::Control) -> Result<Vec<Node<'_>>> {
    let conditionals = control.conditionals.iter().map(Node::Conditional);
    let mut graph = DiGraph::<Node, ()>::new();
    let mut indices = HashMap::new();
    for node in conditionals.chain(control.tables.iter().map(Node::Table)) {
        let repeated = indices.insert(node.name(), graph.add_node(node)).is_some();
        ensure!(!repeated, "two tables are named `{}`", node.name());
    }
    for index in graph.node_indices() {
        for name in graph[index].successors() {
            let next = indices.get(name.as_str()).with_context(|| format!("no table `{name}`"))?;
            graph.add_edge(index, *next, ());
        }
    }
    let order = toposort(&graph, None)
        .map_err(|cycle| anyhow!("`{}` is part of a loop", graph[cycle.node_id()].name()))?;
    Ok(order.into_iter().map(|index| graph[index]).collect())
}

pub(super) fn check_parameters(action: &json::Action) -> Result<()> {
    let (name, parameters) = (&action.name, &action.runtime_data);
    let few = parameters.len() <= MAX_PARAMETERS;
    ensure!(few, "action `{name}` has more than {MAX_PARAMETERS} parameters");
    let narrow = parameters.iter().all(|parameter| (1..=128).contains(&parameter.bitwidth));
    ensure!(narrow, "the parameters of action `{name}` must have 1 to 128 bits");
    Ok(())
}

fn call(call: &json::Call, actions: &[&json::Action]) -> Result<Call> {
    let action = actions.iter().position(|action| action.id == call.action_id);
    let action = action.context("an entry names an action that the table lacks")?;
    let json::Action { name, runtime_data, .. } = actions[action];
    ensure!(runtime_data.len() == call.action_data.len(), "`{name}` gets the wrong arguments");
    let arguments = (call.action_data.iter().zip(runtime_data))
        .map(|(text, parameter)| json::unsigned(text, parameter.bitwidth));
    Ok(Call { action, arguments: arguments.collect::<Result<_>>()? })
}

fn rule(table: &Table, entry: &json::Entry) -> Result<Rule> {
    ensure!(entry.match_key.len() == table.key.len(), "an entry does not fit the key");
    let mut rule = Rule::matching_anything(table.key_words);
    for (field, part) in table.key.iter().zip(&entry.match_key) {
        let mask = match (&part.mask, part.prefix_length) {
            (Some(mask), _) => json::unsigned(mask, field.width)?,
            (None, Some(length)) => prefix(length, field.width),
            (None, None) => ones(field.width),
        };
        rule.require(field, json::unsigned(&part.key, field.width)?, mask);
    }
    if table.has_priorities() {
        rule.rank = i32::MAX.saturating_sub_unsigned(entry.priority);
    }
    Ok(rule)
}
