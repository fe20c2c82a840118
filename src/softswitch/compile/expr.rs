//! Expressions as trees, with the range of each value.
//!
//! BMv2 computes with unbounded integers and the engine modulo 2¹²⁸. The low bits of a sum,
//! product or left shift agree whatever overflowed. A comparison or right shift needs the whole
//! value, so there the range must fit, or the program is refused. p4c's masks make it fit.

use anyhow::{Result, ensure};

use super::layout::Field;
use crate::softswitch::program::{Alu, Op, Slot};

/// How many bits hold every value that an expression can have, counting the sign if it has one.
#[derive(Clone, Copy)]
pub struct Range {
    pub signed: bool,
    pub bits: u32,
}

impl Range {
    fn unsigned(bits: u32) -> Self {
        Self { signed: false, bits }
    }

    fn signed(bits: u32) -> Self {
        Self { signed: true, bits }
    }

    fn with_sign(self) -> Self {
        Self::signed(self.bits.saturating_add((!self.signed).into()))
    }

    fn plus(self, bits: u32) -> Self {
        Self { bits: self.bits.saturating_add(bits), ..self }
    }

    fn union(self, other: Self) -> Self {
        if self.signed || other.signed {
            Self::signed(self.with_sign().bits.max(other.with_sign().bits))
        } else {
            Self::unsigned(self.bits.max(other.bits))
        }
    }

    fn check(self, op: &str) -> Result<Self> {
        ensure!(self.bits <= 128, "`{op}` on a value of more than 128 bits is not supported");
        Ok(self)
    }
}

pub struct Expr {
    pub kind: Kind,
    pub range: Range,
}

pub enum Kind {
    Constant(u128),
    Slot(Slot),
    Masked(Box<Expr>, u128),
    Binary(fn(Alu) -> Op, Box<Expr>, Box<Expr>),
    Select(Box<(Condition, Expr, Expr)>),
    /// The field with this index, or zero.
    Indexed(Box<Expr>, Vec<Slot>),
    Lookahead {
        offset: u16,
        width: u8,
    },
}

pub enum Condition {
    Equal(Expr, Expr),
    /// Of unsigned values.
    Less(Expr, Expr),
    Not(Box<Condition>),
    And(Box<Condition>, Box<Condition>),
}

impl Expr {
    pub fn constant(value: u128) -> Self {
        let range = Range::unsigned(128 - value.leading_zeros());
        Self { kind: Kind::Constant(value), range }
    }

    pub fn negative(value: u128) -> Self {
        Self { kind: Kind::Constant(value), range: Range::signed(129 - value.leading_ones()) }
    }

    pub fn unsigned(kind: Kind, width: u32) -> Self {
        Self { kind, range: Range::unsigned(width) }
    }

    pub fn slot(slot: Slot, width: u32) -> Self {
        Self::unsigned(Kind::Slot(slot), width)
    }

    pub fn field(field: Field) -> Self {
        Self::slot(field.slot, field.width).typed_as(field)
    }

    /// Gives raw bits the sign that `field` has.
    pub fn typed_as(self, field: Field) -> Self {
        if field.signed { self.sign_extended(field.width) } else { self }
    }

    pub fn masked(self, mask: u128) -> Self {
        let mut bits = 128 - mask.leading_zeros();
        if !self.range.signed {
            bits = bits.min(self.range.bits);
        }
        match self.kind {
            Kind::Constant(value) => Self::constant(value & mask),
            Kind::Masked(inner, first) => inner.masked(first & mask),
            _ => Self::unsigned(Kind::Masked(self.into(), mask), bits),
        }
    }

    pub fn select(condition: Condition, yes: Self, no: Self) -> Self {
        Self { range: yes.range.union(no.range), kind: Kind::Select((condition, yes, no).into()) }
    }

    pub fn binary(op: &str, a: Self, b: Self) -> Result<Self> {
        let both = a.range.union(b.range);
        let (instruction, range): (fn(Alu) -> Op, _) = match (op, &a.kind, &b.kind) {
            ("&", _, &Kind::Constant(mask)) if !b.range.signed => return Ok(a.masked(mask)),
            ("&", &Kind::Constant(mask), _) if !a.range.signed => return Ok(b.masked(mask)),
            ("&", ..) => {
                let unsigned = [a.range, b.range].into_iter().filter(|range| !range.signed);
                (Op::And, unsigned.min_by_key(|range| range.bits).unwrap_or(both))
            }
            ("|", ..) => (Op::Or, both),
            ("^", ..) => (Op::Xor, both),
            ("+", ..) => (Op::Add, both.plus(1)),
            ("-", ..) => (Op::Sub, both.with_sign().plus(1)),
            ("*", ..) => (Op::Mul, both.plus(both.bits)),
            ("<<", _, distance) => {
                b.range.check(op)?;
                let most = match *distance {
                    Kind::Constant(bits) => bits.try_into().unwrap_or(u32::MAX),
                    _ => 1u32.checked_shl(b.range.bits).unwrap_or(u32::MAX),
                };
                (Op::ShiftLeft, a.range.plus(most))
            }
            (">>", _, distance) => {
                let (mut range, _) = (a.range.check(op)?, b.range.check(op)?);
                if let Kind::Constant(bits) = *distance {
                    range.bits = range.bits.saturating_sub(bits.min(128) as u32).max(1);
                }
                (if range.signed { Op::SignedShiftRight } else { Op::ShiftRight }, range)
            }
            ("two_comp_mod", _, &Kind::Constant(width @ 1..=128)) => {
                return Ok(a.sign_extended(width as u32));
            }
            ("sat_cast", _, &Kind::Constant(width @ 1..=127)) => {
                let most = (1 << (width - 1)) - 1;
                return a.clamped(op, !most, most, Range::signed(width as u32));
            }
            ("usat_cast", _, &Kind::Constant(width @ 1..=127)) => {
                return a.clamped(op, 0, (1 << width) - 1, Range::unsigned(width as u32));
            }
            _ => anyhow::bail!("the operator `{op}` is not supported"),
        };
        Ok(Self { kind: Kind::Binary(instruction, a.into(), b.into()), range })
    }

    fn sign_extended(self, width: u32) -> Self {
        let (distance, range) = (u128::from(128 - width), Range::signed(width));
        self.with(Op::ShiftLeft, distance, range).with(Op::SignedShiftRight, distance, range)
    }

    fn clamped(self, op: &str, least: u128, most: u128, range: Range) -> Result<Self> {
        let wide = self.range.with_sign().check(op)?;
        Ok(self.with(Op::SignedMax, least, wide).with(Op::SignedMin, most, range))
    }

    fn with(self, instruction: fn(Alu) -> Op, operand: u128, range: Range) -> Self {
        Self { kind: Kind::Binary(instruction, self.into(), Self::constant(operand).into()), range }
    }

    /// Fails unless the engine holds the whole value.
    pub fn exact(self, purpose: &str) -> Result<Self> {
        self.range.check(purpose)?;
        Ok(self)
    }
}

impl Condition {
    pub fn compare(op: &str, mut a: Expr, mut b: Expr) -> Result<Self> {
        let range = a.range.union(b.range).check(op)?;
        if range.signed && !matches!(op, "==" | "!=") {
            // Flipping the sign bit puts signed values in unsigned order.
            [a, b] = [a, b].map(|side| side.with(Op::Xor, 1 << 127, Range::unsigned(128)));
        }
        Ok(match op {
            "==" => Self::Equal(a, b),
            "!=" => !Self::Equal(a, b),
            "<" => Self::Less(a, b),
            ">" => Self::Less(b, a),
            "<=" => !Self::Less(b, a),
            _ => !Self::Less(a, b),
        })
    }

    pub fn is(slot: Slot, value: u128) -> Self {
        Self::Equal(Expr::slot(slot, 128), Expr::constant(value))
    }

    pub fn and(self, other: Self) -> Self {
        Self::And(self.into(), other.into())
    }
}

impl std::ops::Not for Condition {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            _ => Self::Not(self.into()),
        }
    }
}

impl From<Condition> for Expr {
    fn from(condition: Condition) -> Self {
        match condition {
            // A flag that was only tested against zero is its own truth value.
            Condition::Not(inner) => match *inner {
                Condition::Equal(flag, Expr { kind: Kind::Constant(0), .. })
                    if !flag.range.signed && flag.range.bits <= 1 =>
                {
                    flag
                }
                inner => Self::select(inner, Self::constant(0), Self::constant(1)),
            },
            _ => Self::select(condition, Self::constant(1), Self::constant(0)),
        }
    }
}
