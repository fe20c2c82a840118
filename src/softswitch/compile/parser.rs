//! The parser's states.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::{
    Compiler,
    assembler::Label,
    expr::{Condition, Expr},
    json,
    value::Value,
};
use crate::softswitch::{
    bits::{self, ones},
    program::{Op, Slot},
};

const MAX_KEY_FIELDS: usize = 32;

impl Compiler<'_> {
    pub(super) fn parser(&mut self, parser: &json::Parser) -> Result<Label> {
        let states = &parser.parse_states;
        let labels: HashMap<_, _> =
            states.iter().map(|state| (state.name.as_str(), self.code.label())).collect();
        ensure!(labels.len() == states.len(), "two parser states have the same name");

        self.in_parser = true;
        for state in states {
            self.code.place(labels[state.name.as_str()]);
            self.state(state, &labels)
                .with_context(|| format!("in parser state `{}`", state.name))?;
        }
        self.in_parser = false;
        state_label(&labels, &parser.init_state)
    }

    fn state(&mut self, state: &json::State, labels: &HashMap<&str, Label>) -> Result<()> {
        for json::Primitive { op, parameters } in &state.parser_ops {
            self.parser_op(op, parameters)?;
            self.end_statement()?;
        }

        let mut targets = Vec::new();
        for transition in &state.transitions {
            let next = transition.next_state.as_deref();
            targets.push(next.map_or(Ok(self.end), |next| state_label(labels, next))?);
        }
        // Every loop has a transition that leads backwards in the code.
        if targets.iter().any(|&target| self.code.is_placed(target)) {
            self.code.emit(Op::Lap);
        }

        let fields = state.transition_key.len();
        ensure!(fields <= MAX_KEY_FIELDS, "it selects on more than {MAX_KEY_FIELDS} fields");
        let key = state.transition_key.iter().map(|part| self.key_part(part));
        let key = key.collect::<Result<Vec<_>>>()?;
        let mut default = self.end;
        for (transition, target) in state.transitions.iter().zip(targets) {
            match (transition.kind.as_deref(), transition.value.as_deref()) {
                (Some("default"), _) | (_, Some("default")) => default = target,
                (Some("hexstr") | None, Some(value)) => {
                    self.case(&key, value, transition.mask.as_deref(), target)?;
                }
                (kind, _) => bail!("a `{}` transition is not supported", kind.unwrap_or("null")),
            }
        }
        self.code.emit(Op::Jump(default));
        self.end_statement()
    }

    fn parser_op(&mut self, op: &str, operands: &[Value]) -> Result<()> {
        match (op, operands) {
            ("extract", [target]) => self.extract(target, None)?,
            ("extract_VL", [target, bits]) => {
                let bits = self.index(bits)?;
                self.extract(target, Some(bits))?;
            }
            ("advance", [bits]) => {
                let bits = self.index(bits)?;
                self.code.emit(Op::Advance { bits });
            }
            ("verify", [condition, error]) => {
                let (condition, passed) = (self.condition(condition)?, self.code.label());
                self.jump_if(&condition, true, passed)?;
                let error = self.expression(error)?.masked(ones(32));
                let error = self.evaluate(&error)?;
                self.code.emit(Op::Reject { error });
                self.code.place(passed);
            }
            ("primitive", [call]) => {
                let operands = call["parameters"].items();
                self.primitive(json::text(&call["op"])?, operands)?;
            }
            _ => self.primitive(op, operands)?,
        }
        Ok(())
    }

    fn extract(&mut self, target: &Value, bits: Option<Slot>) -> Result<()> {
        let extract = |header| match bits {
            Some(bits) => Op::ExtractVariable { header, bits },
            None => Op::Extract { header },
        };
        if target["type"] != "stack" {
            let header = self.layout.header(json::name_of(target, "regular")?)?;
            self.code.emit(extract(header));
            return Ok(());
        }

        let (stack, done) = (self.layout.stack(json::text(&target["value"])?)?, self.code.label());
        for (position, &header) in (0..).zip(&stack.headers) {
            let filled = self.code.label();
            self.jump_if(&Condition::is(stack.next, position), false, filled)?;
            self.code.emit(extract(header));
            self.set(stack.next, position + 1)?;
            self.code.emit(Op::Jump(done));
            self.code.place(filled);
        }
        let error = self.layout.constant(self.errors.stack_out_of_bounds.into())?;
        self.code.emit(Op::Reject { error });
        self.code.place(done);
        Ok(())
    }

    /// The slot and width of one field of a `select`.
    fn key_part(&mut self, part: &Value) -> Result<(Slot, u32)> {
        let bits = match json::typed(part)? {
            ("field", path) => {
                let field = self.layout.field(path)?;
                Expr::slot(field.slot, field.width)
            }
            ("stack_field", path) => self.last_in_stack(path)?.0,
            ("lookahead", _) => self.expression(part)?,
            (kind, _) => bail!("selecting on a `{kind}` operand is not supported"),
        };
        Ok((self.evaluate(&bits)?, bits.range.bits))
    }

    /// `value` and `mask` are the key's fields, each padded to whole bytes, end to end.
    fn case(
        &mut self,
        key: &[(Slot, u32)],
        value: &str,
        mask: Option<&str>,
        target: Label,
    ) -> Result<()> {
        let length = key.iter().map(|(_, width)| width.div_ceil(8) as usize).sum();
        let value = json::hex_bytes(value, length)?;
        let mask = mask.map_or(Ok(vec![0xff; length]), |mask| json::hex_bytes(mask, length))?;

        let (mut offset, mismatch) = (0, self.code.label());
        for &(slot, width) in key {
            let padded = width.next_multiple_of(8);
            let [value, mask] = [&value, &mask].map(|bytes| bits::read(bytes, offset, padded));
            if mask != 0 {
                let field = Expr::slot(slot, width).masked(mask);
                let equal = Condition::Equal(field, Expr::constant(value & mask));
                self.jump_if(&equal, false, mismatch)?;
            }
            offset += padded as usize;
        }
        self.code.emit(Op::Jump(target));
        self.code.place(mismatch);
        self.spend()
    }
}

fn state_label(labels: &HashMap<&str, Label>, name: &str) -> Result<Label> {
    labels.get(name).copied().with_context(|| format!("no parser state `{name}`"))
}
