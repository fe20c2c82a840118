//! From JSON operands to expression trees, and from those to instructions.

use anyhow::{Context, Result, bail, ensure};

use super::{
    Compiler,
    assembler::Label,
    expr::{Condition, Expr, Kind},
    json,
    layout::Field,
    value::Value,
};
use crate::softswitch::{
    bits::ones,
    program::{Alu, Op, Slot, Test},
};

const COMPARISONS: [&str; 6] = ["==", "!=", "<", ">", "<=", ">="];
const LOGIC: [&str; 5] = ["and", "or", "not", "d2b", "valid"];

impl Compiler<'_> {
    pub(super) fn expression(&mut self, operand: &Value) -> Result<Expr> {
        self.spend()?;
        if let Some(op) = operand["op"].as_str() {
            return self.operation(op, operand);
        }
        let (kind, value) = json::typed(operand)?;
        Ok(match kind {
            "expression" => self.expression(value)?,
            "field" => Expr::field(self.layout.field(value)?),
            "bool" => Expr::constant(value.is_true().into()),
            "hexstr" => match json::constant(json::text(value)?)? {
                (value, true) => Expr::negative(value),
                (value, false) => Expr::constant(value),
            },
            "runtime_data" | "local" => {
                let position = json::small(value)?;
                let parameter = self.parameters.get(position as usize);
                let &(slot, width) = parameter.context("an action lacks a parameter it uses")?;
                self.parameters_read |= 1 << position;
                Expr::slot(slot, width)
            }
            "lookahead" => {
                ensure!(self.in_parser, "a lookahead outside the parser is not supported");
                let offset =
                    json::small(&value[0])?.try_into().context("a lookahead is too far")?;
                let width = json::small(&value[1])?;
                ensure!((1..=128).contains(&width), "a lookahead of {width} bits is not supported");
                Expr::unsigned(Kind::Lookahead { offset, width: width as u8 }, width)
            }
            "stack_field" => {
                let (bits, field) = self.last_in_stack(value)?;
                bits.typed_as(field)
            }
            _ => bail!("the operand `{kind}` is not supported"),
        })
    }

    fn operation(&mut self, op: &str, node: &Value) -> Result<Expr> {
        let (left, right) = (&node["left"], &node["right"]);
        Ok(match op {
            _ if COMPARISONS.contains(&op) || LOGIC.contains(&op) => self.condition(node)?.into(),
            "b2d" => self.condition(right)?.into(),
            "?" => {
                let condition = self.condition(&node["cond"])?;
                Expr::select(condition, self.expression(left)?, self.expression(right)?)
            }
            "~" => Expr::binary("^", self.expression(right)?, Expr::negative(u128::MAX))?,
            "-" if left.is_null() => Expr::binary(op, Expr::constant(0), self.expression(right)?)?,
            "size_stack" => self.stack_size(json::name_of(right, "header_stack")?, 0)?,
            "last_stack_index" => self.stack_size(json::name_of(right, "header_stack")?, 1)?,
            "access_field" => {
                let element = &left["value"];
                let indexed = element["op"] == "dereference_header_stack";
                ensure!(indexed, "`access_field` is supported only on a header stack");
                let stack = json::name_of(&element["left"], "header_stack")?;
                let index = self.expression(&element["right"])?.exact("[]")?;
                let position = json::small(right)? as usize;
                let headers = self.layout.stack(stack)?.headers.into_iter();
                let fields = headers.map(|header| self.layout.field_at(header, position));
                let (bits, field) = indexed_field(index, fields.collect::<Result<_>>()?);
                bits.typed_as(field)
            }
            _ if left.is_null() => bail!("the operator `{op}` is not supported"),
            _ => Expr::binary(op, self.expression(left)?, self.expression(right)?)?,
        })
    }

    fn stack_size(&self, stack: &str, less: u128) -> Result<Expr> {
        Expr::binary("-", Expr::slot(self.layout.stack(stack)?.next, 8), Expr::constant(less))
    }

    /// The raw bits of `["stack", "field"]` in the element that was filled last.
    pub(super) fn last_in_stack(&mut self, path: &Value) -> Result<(Expr, Field)> {
        let (stack, name) = (json::text(&path[0])?, json::text(&path[1])?);
        let headers = self.layout.stack(stack)?.headers.into_iter();
        let fields = headers.map(|header| self.layout.field_named(header, name));
        let fields = fields.collect::<Result<_>>()?;
        Ok(indexed_field(self.stack_size(stack, 1)?, fields))
    }

    pub(super) fn condition(&mut self, operand: &Value) -> Result<Condition> {
        self.spend()?;
        let (left, right) = (&operand["left"], &operand["right"]);
        Ok(match operand["op"].as_str() {
            Some("and") => self.condition(left)?.and(self.condition(right)?),
            Some("or") => !(!self.condition(left)?).and(!self.condition(right)?),
            Some("not") => !self.condition(right)?,
            Some("d2b" | "b2d") => self.condition(right)?,
            Some("valid") => {
                let header = self.layout.header(json::name_of(right, "header")?)?;
                !Condition::is(self.layout.valid(header), 0)
            }
            Some(op) if COMPARISONS.contains(&op) => {
                Condition::compare(op, self.expression(left)?, self.expression(right)?)?
            }
            None if operand["type"] == "expression" => self.condition(&operand["value"])?,
            _ => Condition::compare("!=", self.expression(operand)?, Expr::constant(0))?,
        })
    }

    /// A slot that holds `expr`, which may be a field's own.
    pub(super) fn evaluate(&mut self, expr: &Expr) -> Result<Slot> {
        match &expr.kind {
            Kind::Constant(value) => self.layout.constant(*value),
            Kind::Slot(slot) => Ok(*slot),
            Kind::Masked(inner, mask) if covers(*mask, inner) => self.evaluate(inner),
            _ => {
                let dst = self.layout.temporary()?;
                self.store(dst, expr, u128::MAX)?;
                Ok(dst)
            }
        }
    }

    /// Emits `dst = expr & mask`. Only the last instruction writes `dst`, so `expr` may read it.
    pub(super) fn store(&mut self, dst: Slot, expr: &Expr, mask: u128) -> Result<()> {
        let src = match &expr.kind {
            Kind::Constant(_) | Kind::Slot(_) => self.evaluate(expr)?,
            Kind::Masked(inner, first) => return self.store(dst, inner, mask & first),
            Kind::Binary(instruction, a, b) => {
                let (a, b) = (self.evaluate(a)?, self.evaluate(b)?);
                let mask = self.layout.constant(mask)?;
                self.code.emit(instruction(Alu { dst, a, b, mask }));
                return Ok(());
            }
            Kind::Select(select) => {
                let (condition, yes, no) = &**select;
                let (otherwise, done) = (self.code.label(), self.code.label());
                self.jump_if(condition, false, otherwise)?;
                self.store(dst, yes, mask)?;
                self.code.emit(Op::Jump(done));
                self.code.place(otherwise);
                self.store(dst, no, mask)?;
                self.code.place(done);
                return Ok(());
            }
            Kind::Indexed(index, slots) => {
                let (index, done) = (self.evaluate(index)?, self.code.label());
                for (position, &slot) in (0..).zip(slots) {
                    self.spend()?;
                    let other = self.code.label();
                    self.jump_if(&Condition::is(index, position), false, other)?;
                    self.store(dst, &Expr::slot(slot, 128), mask)?;
                    self.code.emit(Op::Jump(done));
                    self.code.place(other);
                }
                self.set(dst, 0)?;
                self.code.place(done);
                return Ok(());
            }
            &Kind::Lookahead { offset, width } => {
                let direct = covers(mask, expr);
                let peeked = if direct { dst } else { self.layout.temporary()? };
                self.code.emit(Op::Lookahead { dst: peeked, offset, width });
                if direct {
                    return Ok(());
                }
                peeked
            }
        };
        // An action's `if` becomes `x = c ? y : x`.
        if src != dst || !covers(mask, expr) {
            let mask = self.layout.constant(mask)?;
            self.code.emit(Op::Move { dst, src, mask });
        }
        Ok(())
    }

    pub(super) fn set(&mut self, dst: Slot, value: u128) -> Result<()> {
        self.store(dst, &Expr::constant(value), u128::MAX)
    }

    /// Emits a jump to `target` that is taken when `condition` is `expected`.
    pub(super) fn jump_if(
        &mut self,
        condition: &Condition,
        expected: bool,
        target: Label,
    ) -> Result<()> {
        let (instruction, a, b): (fn(Test) -> Op, _, _) = match (condition, expected) {
            (Condition::Not(inner), _) => return self.jump_if(inner, !expected, target),
            (Condition::And(first, second), _) => {
                let after = self.code.label();
                self.jump_if(first, false, if expected { after } else { target })?;
                self.jump_if(second, expected, target)?;
                self.code.place(after);
                return Ok(());
            }
            (Condition::Equal(a, b), true) => (Op::JumpIfEqual, a, b),
            (Condition::Equal(a, b), false) => (Op::JumpIfUnequal, a, b),
            (Condition::Less(a, b), true) => (Op::JumpIfLess, a, b),
            (Condition::Less(a, b), false) => (Op::JumpUnlessLess, a, b),
        };
        let (a, mask) = match &a.kind {
            Kind::Masked(inner, mask) => (&**inner, *mask),
            _ => (a, u128::MAX),
        };
        let (a, b, mask) = (self.evaluate(a)?, self.evaluate(b)?, self.layout.constant(mask)?);
        self.code.emit(instruction(Test { a, mask, b, target }));
        Ok(())
    }
}

/// Whether masking would change nothing.
fn covers(mask: u128, expr: &Expr) -> bool {
    let used = if expr.range.signed { u128::MAX } else { ones(expr.range.bits) };
    used & !mask == 0
}

/// A stack has at least one element, so `fields` is not empty.
fn indexed_field(index: Expr, fields: Vec<Field>) -> (Expr, Field) {
    let slots = fields.iter().map(|field| field.slot).collect();
    let widest = fields.iter().map(|field| field.width).max().unwrap_or_default();
    (Expr::unsigned(Kind::Indexed(index.into(), slots), widest), fields[0])
}
