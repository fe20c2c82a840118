//! Leaves out the optional standard metadata that the program does not use.
//!
//! BMv2 zeroes each such field for every frame, then finds it by name and fills it in. It does
//! without those that a program lacks.

use anyhow::Result;
use serde_json::Value;

use super::{field_of, mentioned_of, take_fields};

const STANDARD: &str = "standard_metadata";
const ALIASES: &str = "field_aliases";
/// BMv2 fills in a group only if all of it is there.
const OPTIONAL: [&[&str]; 4] = [
    &["enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth"],
    &["checksum_error"],
    &["parser_error"],
    &["priority"],
];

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
}
