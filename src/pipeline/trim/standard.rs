//! Makes one header of all the metadata, with no field in it that the program does not use.

use anyhow::{Context, Result};
use serde_json::Value;

use super::{METADATA, field_of, fields_of, mentioned_of, padded, redirect, take_fields};

const STANDARD: &str = "standard_metadata";
const ALIASES: &str = "field_aliases";
/// BMv2 fills in a group only if all of it is there.
const OPTIONAL: [&[&str]; 4] = [
    &["enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth"],
    &["checksum_error"],
    &["parser_error"],
    &["priority"],
];

/// BMv2 zeroes each optional field for every frame, then finds it by name and fills it in. It does
/// without those that a program lacks.
pub fn remove_unused(program: &mut Value) -> Result<()> {
    let parts = program.as_object().into_iter().flatten().filter(|(name, _)| *name != ALIASES);
    let used: Vec<_> = parts.flat_map(|(_, part)| mentioned_of(STANDARD, part)).collect();
    let groups = OPTIONAL.into_iter().filter(|group| !group.iter().any(|it| used.contains(it)));
    let unused: Vec<&str> = groups.flatten().copied().collect();

    take_fields(program, STANDARD, |name| unused.contains(&name))?;
    if let Some(aliases) = program[ALIASES].as_array_mut() {
        aliases
            .retain(|alias| field_of(STANDARD, &alias[1]).is_none_or(|it| !unused.contains(&it)));
    }
    Ok(())
}

/// Moves the program's metadata in with the standard metadata. BMv2 treats the two alike, and
/// resets each header twice for every frame.
pub fn absorb_metadata(program: &mut Value) -> Result<()> {
    let own = take_fields(program, METADATA, |_| true)?;
    redirect(program, &own, STANDARD);
    let standard = take_fields(program, STANDARD, |_| true)?;
    *fields_of(program, STANDARD)? = padded([standard, own].concat());

    let headers = program["headers"].as_array_mut().context("p4c's output has no headers")?;
    let at = headers.iter().position(|it| it["name"] == METADATA).context("it has no metadata")?;
    // BMv2 wants each header's ID to be its place. The last is `scratch`, which no stack holds.
    let id = headers.swap_remove(at)["id"].take();
    headers.get_mut(at).into_iter().for_each(|last| last["id"] = id.clone());
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_group_goes_only_if_none_of_it_is_used() {
        let fields = |names: &str| names.split(' ').map(|it| json!([it, 8])).collect::<Value>();
        let alias = |name| json!([format!("alias.{name}"), [STANDARD, name]]);
        let all = "egress_port enq_timestamp deq_qdepth priority parser_error checksum_error";
        let mut program = json!({
            "header_types": [{"name": "t", "fields": fields(all)}],
            "headers": [{"name": STANDARD, "header_type": "t"}],
            "field_aliases": [alias("enq_timestamp"), alias("priority")],
            "actions": [[STANDARD, "deq_qdepth"], {"value": [STANDARD, "parser_error"]}],
        });
        remove_unused(&mut program).unwrap();
        let kept = fields("egress_port enq_timestamp deq_qdepth parser_error");
        assert_eq!(program["header_types"][0]["fields"], kept);
        assert_eq!(program[ALIASES], json!([alias("enq_timestamp")]));
    }

    #[test]
    fn the_metadata_joins_the_standard_metadata_under_one_padding() {
        let header = |id, name| json!({"id": id, "name": name, "header_type": name});
        let kind = |name, field| json!({"name": name, "fields": [[field, 9], ["_padding_0", 7]]});
        let mut program = json!({
            "header_types": [kind(METADATA, "meta_t.port"), kind(STANDARD, "egress_port")],
            "headers": [header(0, METADATA), header(1, STANDARD), header(2, "last")],
            "actions": [{"value": [METADATA, "meta_t.port"]}],
        });
        absorb_metadata(&mut program).unwrap();
        let fields = json!([["egress_port", 9], ["meta_t.port", 9], ["_padding", 6, false]]);
        assert_eq!(program["header_types"][1]["fields"], fields);
        assert_eq!(program["headers"], json!([header(0, "last"), header(1, STANDARD)]));
        assert_eq!(program["actions"][0]["value"], json!([STANDARD, "meta_t.port"]));
    }
}
