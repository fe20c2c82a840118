//! Untyped JSON, for operands and expressions.
//!
//! A program has some ten thousand objects of two or three members. `serde_json::Value` gives each
//! a B-tree node and a string for every key, which was most of the time that a push took.

use std::{borrow::Cow, fmt, ops::Index};

use serde::{
    Deserialize, Deserializer,
    de::{self, MapAccess, SeqAccess},
};

/// What nearly every object is made of. These need no allocation.
const COMMON: [&str; 10] =
    ["type", "value", "op", "left", "right", "expression", "field", "hexstr", "&", "scratch"];

pub enum Value {
    Null,
    Bool(bool),
    Whole(u64),
    /// Negative, or with a fraction.
    OtherNumber(f64),
    Text(Cow<'static, str>),
    List(Vec<Value>),
    Object(Vec<(Value, Value)>),
}

impl Value {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// p4c writes a flag as `true` or as 1.
    pub fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true) | Self::Whole(1))
    }

    pub fn as_u64(&self) -> Option<u64> {
        if let Self::Whole(number) = self { Some(*number) } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// Empty for anything but a list.
    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }
}

/// A member that is missing is null.
impl Index<&str> for Value {
    type Output = Self;

    fn index(&self, name: &str) -> &Self {
        let Self::Object(members) = self else { return &Self::Null };
        members.iter().rfind(|(key, _)| key == name).map_or(&Self::Null, |(_, value)| value)
    }
}

impl Index<usize> for Value {
    type Output = Self;

    fn index(&self, position: usize) -> &Self {
        self.items().get(position).unwrap_or(&Self::Null)
    }
}

impl PartialEq<str> for Value {
    fn eq(&self, text: &str) -> bool {
        self.as_str() == Some(text)
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        self == *text
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => out.write_str("null"),
            Self::Bool(flag) => flag.fmt(out),
            Self::Whole(number) => number.fmt(out),
            Self::OtherNumber(number) => number.fmt(out),
            Self::Text(text) => write!(out, "{text:?}"),
            Self::List(_) => out.write_str("[…]"),
            Self::Object(_) => out.write_str("{…}"),
        }
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Visitor)
    }
}

struct Visitor;

impl<'de> de::Visitor<'de> for Visitor {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Value, E> {
        Ok(Value::Bool(flag))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Whole(number))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::OtherNumber(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::OtherNumber(number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        let common = COMMON.into_iter().find(|&common| common == text);
        Ok(Value::Text(common.map_or_else(|| text.to_owned().into(), Cow::Borrowed)))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let mut items = Vec::with_capacity(2);
        while let Some(item) = input.next_element()? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let mut members = Vec::with_capacity(3);
        while let Some(member) = input.next_entry()? {
            members.push(member);
        }
        Ok(Value::Object(members))
    }
}
