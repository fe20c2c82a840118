//! Actions and their primitives.

use anyhow::{Context, Result, bail, ensure};

use super::{
    Compiler,
    expr::{Condition, Expr},
    json,
    layout::{Field, Stack},
    value::Value,
};
use crate::softswitch::{
    bits::ones,
    program::{DROP_PORT, Op, Slot},
};

/// Marks a clone request as made, since 0 is a session number too.
const CLONE_REQUESTED: u128 = 1 << 15;

impl Compiler<'_> {
    /// Emits the body of `action`, which finds its parameters in these slots.
    pub(super) fn action(&mut self, action: &json::Action, parameters: Vec<Slot>) -> Result<()> {
        let widths = action.runtime_data.iter().map(|parameter| parameter.bitwidth);
        self.parameters = parameters.into_iter().zip(widths).collect();
        self.parameters_read = 0;
        self.body(&action.primitives).with_context(|| format!("in action `{}`", action.name))?;
        self.parameters.clear();
        Ok(())
    }

    fn body(&mut self, primitives: &[json::Primitive]) -> Result<()> {
        // In BMv2, `exit` takes effect when the action is over.
        let exits = primitives.iter().any(|primitive| primitive.op == "exit");
        if exits {
            self.set(self.exited, 0)?;
        }

        let labels: Vec<_> = (0..=primitives.len()).map(|_| self.code.label()).collect();
        for (position, primitive) in primitives.iter().enumerate() {
            self.code.place(labels[position]);
            let label = |operand: &Value| {
                let to = json::constant(json::name_of(operand, "hexstr")?)?.0;
                ensure!(to > position as u128, "a loop is not supported");
                Ok(labels[to.min(primitives.len() as u128) as usize])
            };
            match (primitive.op.as_str(), primitive.parameters.as_slice()) {
                ("_jump", [to]) => self.code.emit(Op::Jump(label(to)?)),
                ("_jump_if_zero", [test, to]) => {
                    let condition = self.condition(test)?;
                    self.jump_if(&condition, false, label(to)?)?;
                }
                ("exit", []) => self.set(self.exited, 1)?,
                (op, operands) => self.primitive(op, operands)?,
            }
            self.end_statement()?;
        }
        self.code.place(labels[primitives.len()]);

        if exits {
            self.jump_if(&Condition::is(self.exited, 1), true, self.end)?;
        }
        Ok(())
    }

    pub(super) fn primitive(&mut self, op: &str, operands: &[Value]) -> Result<()> {
        let standard = self.standard;
        match (op, operands) {
            ("assign" | "modify_field" | "set", [dst, src]) => {
                let (src, dst) = (self.expression(src)?, self.destination(dst)?);
                self.store(dst.slot, &src, ones(dst.width))?;
            }
            ("mark_to_drop", [_]) | ("drop", []) => {
                self.set(standard.egress_spec, DROP_PORT.into())?;
                self.set(standard.mcast_grp, 0)?;
            }
            ("truncate", [length]) => {
                let length = self.expression(length)?.masked(ones(32));
                let limit = || Expr::slot(standard.truncate_to, 64);
                let length = self.evaluate(&length)?;
                let shorter = Condition::Less(Expr::slot(length, 32), limit());
                let least = Expr::select(shorter, Expr::slot(length, 32), limit());
                self.store(standard.truncate_to, &least, u128::MAX)?;
            }
            ("clone_ingress_pkt_to_egress", [session, fields]) => {
                let session = self.expression(session)?;
                let session = Expr::binary("|", session, Expr::constant(CLONE_REQUESTED))?;
                self.store(standard.clone_session, &session, ones(16))?;
                let fields = self.expression(fields)?;
                self.store(standard.clone_fields, &fields, ones(16))?;
            }

            ("add_header", [header]) => {
                let header = self.header(header)?;
                self.code.emit(Op::AddHeader { header });
            }
            ("remove_header", [header]) => {
                let header = self.header(header)?;
                self.code.emit(Op::RemoveHeader { header });
            }
            ("assign_header" | "copy_header", [dst, src]) => {
                self.copy_header(self.header(dst)?, self.header(src)?)?;
            }
            ("push" | "pop", [stack, count]) => {
                let stack = self.layout.stack(json::name_of(stack, "header_stack")?)?;
                let count = json::constant(json::name_of(count, "hexstr")?)?.0;
                self.shift_stack(&stack, count, op == "push")?;
            }

            ("register_read", [dst, register, index]) => {
                let register = find(&self.document.register_arrays, register, "register_array")?;
                let (index, dst) = (self.index(index)?, self.destination(dst)?);
                // BMv2 would take a negative value as positive, until the field is next written.
                ensure!(!dst.signed, "a register of `int<W>` is not supported");
                let mask = self.layout.constant(ones(dst.width))?;
                self.code.emit(Op::RegisterRead { register, index, dst: dst.slot, mask });
            }
            ("register_write", [register, index, src]) => {
                let arrays = &self.document.register_arrays;
                let register = find(arrays, register, "register_array")?;
                let width = arrays[usize::from(register)].bitwidth.unwrap_or_default();
                let (index, src) = (self.index(index)?, self.expression(src)?);
                let src = self.evaluate(&src.masked(ones(width)))?;
                self.code.emit(Op::RegisterWrite { register, index, src });
            }
            ("count", [counter, index]) => {
                let counter = find(&self.document.counter_arrays, counter, "counter_array")?;
                let index = self.index(index)?;
                self.code.emit(Op::Count { counter, index });
            }
            ("execute_meter", [meter, index, dst]) => {
                let meter = find(&self.document.meter_arrays, meter, "meter_array")?;
                let (index, dst) = (self.index(index)?, self.destination(dst)?);
                let mask = self.layout.constant(ones(dst.width))?;
                self.code.emit(Op::Meter { meter, index, dst: dst.slot, mask });
            }

            ("no_op" | "log_msg", _) => {}
            _ => bail!("the primitive `{op}` is not supported"),
        }
        Ok(())
    }

    /// A field that is about to be written.
    fn destination(&mut self, operand: &Value) -> Result<Field> {
        let (kind, path) = json::typed(operand)?;
        ensure!(kind == "field", "assigning to a `{kind}` operand is not supported");
        let field = self.layout.field(path)?;
        ensure!(path[1] != "$valid$", "assigning to `$valid$` is not supported");
        if let Some(header) = field.header {
            self.code.emit(Op::Touch { header });
        }
        Ok(field)
    }

    fn header(&self, operand: &Value) -> Result<u16> {
        self.layout.header(json::name_of(operand, "header")?)
    }

    pub(super) fn index(&mut self, operand: &Value) -> Result<Slot> {
        let index = self.expression(operand)?.exact("[]")?;
        self.evaluate(&index)
    }

    fn copy_header(&mut self, dst: u16, src: u16) -> Result<()> {
        let validity = (self.layout.valid(dst), self.layout.valid(src));
        for (to, from) in self.layout.field_pairs(dst, src)?.into_iter().chain([validity]) {
            self.spend()?;
            self.store(to, &Expr::slot(from, 128), u128::MAX)?;
        }
        self.code.emit(Op::CopyOrigin { dst, src });
        Ok(())
    }

    /// `push_front` or `pop_front`: the elements move, and those left behind become invalid.
    fn shift_stack(&mut self, stack: &Stack, count: u128, push: bool) -> Result<()> {
        let depth = stack.headers.len() as u128;
        let count = count.min(depth);
        let mut headers = stack.headers.clone();
        if push {
            headers.reverse();
        }
        for (position, &header) in headers.iter().enumerate() {
            match headers.get(position + count as usize) {
                Some(&source) => self.copy_header(header, source)?,
                None => self.set(self.layout.valid(header), 0)?,
            }
        }

        let next = || Expr::slot(stack.next, 8);
        let next = if push {
            let room = Condition::Less(next(), Expr::constant(depth - count));
            let grown = Expr::binary("+", next(), Expr::constant(count))?;
            Expr::select(room, grown, Expr::constant(depth))
        } else {
            let emptied = Condition::Less(next(), Expr::constant(count));
            let shrunk = Expr::binary("-", next(), Expr::constant(count))?;
            Expr::select(emptied, Expr::constant(0), shrunk)
        };
        self.store(stack.next, &next, ones(8))
    }
}

fn find(arrays: &[json::Array], operand: &Value, kind: &str) -> Result<u16> {
    let name = json::name_of(operand, kind)?;
    let position = arrays.iter().position(|array| array.name == name);
    Ok(position.with_context(|| format!("no {kind} `{name}`"))? as u16)
}
