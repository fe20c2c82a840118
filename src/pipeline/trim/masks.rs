//! Removes the masks that cannot change a value. p4c adds one for each cast and each operation.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{list, name_of};

/// The bits that each unsigned field can have, by header and name.
type Widths = BTreeMap<(String, String), u128>;

pub fn remove_idle(program: &mut Value) {
    let mut widths = Widths::new();
    for header in list(&program["headers"]) {
        let kind =
            list(&program["header_types"]).iter().find(|it| it["name"] == header["header_type"]);
        for field in kind.into_iter().flat_map(|kind| list(&kind["fields"])) {
            let is_signed = field[2] == true || field[2] == 1;
            if let (Some(width @ 1..=128), false) = (field[1].as_u64(), is_signed) {
                let header = header["name"].as_str().unwrap_or_default();
                widths.insert((header.into(), name_of(field).into()), u128::MAX >> (128 - width));
            }
        }
    }
    simplify(program, &widths);
}

fn simplify(value: &mut Value, widths: &Widths) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|it| simplify(it, widths)),
        Value::Object(members) => members.values_mut().for_each(|it| simplify(it, widths)),
        _ => {}
    }
    let Some((mut inner, mut mask)) = masking(value) else { return };
    if let Some((innermost, first)) = masking(inner) {
        (inner, mask) = (innermost, mask & first);
    } else if possible_bits(inner, widths).is_none_or(|bits| bits & !mask != 0) {
        return;
    }
    *value = match possible_bits(inner, widths) {
        Some(bits) if bits & !mask == 0 => inner.clone(),
        _ => {
            let mask = json!({"type": "hexstr", "value": format!("{mask:#x}")});
            json!({"type": "expression", "value": {"op": "&", "left": inner, "right": mask}})
        }
    };
}

/// The operand and the constant, if this is `operand & constant`.
fn masking(value: &Value) -> Option<(&Value, u128)> {
    let node =
        Some(&value["value"]).filter(|node| value["type"] == "expression" && node["op"] == "&")?;
    Some((&node["left"], constant(&node["right"])?))
}

/// `None` also for one that is negative, or wider than 128 bits.
fn constant(operand: &Value) -> Option<u128> {
    let text = operand["value"].as_str().filter(|_| operand["type"] == "hexstr")?;
    u128::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}

/// The bits that may be set, if it is known not to be negative.
fn possible_bits(operand: &Value, widths: &Widths) -> Option<u128> {
    let value = &operand["value"];
    let side = |name: &str| possible_bits(&value[name], widths);
    match (operand["type"].as_str()?, value["op"].as_str()) {
        ("hexstr", _) => constant(operand),
        ("field", _) => {
            widths.get(&(value[0].as_str()?.into(), value[1].as_str()?.into())).copied()
        }
        ("expression", Some("&")) => {
            [side("left"), side("right")].into_iter().flatten().reduce(|a, b| a & b)
        }
        ("expression", Some("|" | "^")) => Some(side("left")? | side("right")?),
        ("expression", Some(">>")) => {
            side("left")?.checked_shr(constant(&value["right"])?.try_into().ok()?)
        }
        ("expression", Some("<<")) => {
            let (bits, shift) = (side("left")?, constant(&value["right"])?);
            (shift < bits.leading_zeros().into()).then(|| bits << shift)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn op(left: Value, op: &str, right: &str) -> Value {
        let right = json!({"type": "hexstr", "value": right});
        json!({"type": "expression", "value": {"op": op, "left": left, "right": right}})
    }

    #[test]
    fn only_a_mask_that_can_change_nothing_goes() {
        let field = |name| json!({"type": "field", "value": ["h", name]});
        let (byte, signed) = (|| field("byte"), || field("signed"));
        let same = |expression: Value| (expression.clone(), expression);
        for (before, after) in [
            (op(op(byte(), "&", "0xff"), "&", "0xffff"), byte()),
            (op(op(byte(), ">>", "0x4"), "&", "0x0f"), op(byte(), ">>", "0x4")),
            (op(op(signed(), "&", "0xff"), "&", "0x1f0"), op(signed(), "&", "0xf0")),
            same(op(byte(), "&", "0x7f")),
            same(op(signed(), "&", "0xff")),
            same(op(op(byte(), "+", "0x1"), "&", "0xff")),
            same(op(op(byte(), "<<", "0x1"), "&", "0xff")),
        ] {
            let mut program = json!({
                "header_types": [{"name": "t", "fields": [["byte", 8, false], ["signed", 8, true]]}],
                "headers": [{"name": "h", "header_type": "t"}],
                "code": before,
            });
            remove_idle(&mut program);
            assert_eq!(program["code"], after);
        }
    }
}
