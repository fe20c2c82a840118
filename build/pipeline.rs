//! The compiled P4 program as Rust, so that a renamed table or parameter is a compile error.

use std::{env, fmt::Write, fs, path::Path};

use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage};
use sha2::{Digest, Sha256};

use crate::Result;

#[path = "../src/pipeline/sources.rs"]
mod sources;

const ROOT: &str = "p4src";
const ALLOW_STALE: &str = "SECAP_ALLOW_STALE";
/// From this ID on, the controller has no use for a register; see `registers.p4`.
const FIRST_UNNAMED_REGISTER: u32 = 64;

pub fn generate(pool: &DescriptorPool) -> Result<()> {
    println!("cargo::rerun-if-changed={ROOT}");
    println!("cargo::rerun-if-env-changed={ALLOW_STALE}");
    let root = Path::new(ROOT);
    let recorded = fs::read_to_string(root.join(sources::HASH_FILE))?;
    if recorded.trim() != sources::hash(root)? && env::var_os(ALLOW_STALE).is_none() {
        println!("cargo::error={ROOT}/ has changed since it was compiled");
        println!("cargo::error=run `{ALLOW_STALE}=1 cargo run -- pipeline build`");
        return Ok(());
    }

    let descriptor = pool.get_message_by_name("p4.config.v1.P4Info").ok_or("no P4Info message")?;
    let text = fs::read_to_string(root.join(sources::P4INFO_FILE))?;
    let info = DynamicMessage::parse_text_format(descriptor, &text)?;
    let binary = info.encode_to_vec();
    let json = fs::read(root.join(sources::JSON_FILE))?;
    let digest = Sha256::new().chain_update(&binary).chain_update(json).finalize();

    let mut code = format!("pub const COOKIE: u64 = 0x{};\n", hex::encode(&digest[..8]));
    contract(&fs::read_to_string(root.join("contract.p4"))?, &mut code)?;
    p4info(&info, &mut code)?;
    let out = env::var("OUT_DIR")?;
    fs::write(Path::new(&out).join("secap.p4info.bin"), binary)?;
    fs::write(Path::new(&out).join("secap_p4.rs"), code)?;
    Ok(())
}

/// P4Info holds neither constants nor every enum, so these come from the source.
fn contract(source: &str, code: &mut String) -> Result<()> {
    for line in source.lines() {
        let words: Vec<&str> = line.split([' ', ',', ';']).filter(|w| !w.is_empty()).collect();
        match words[..] {
            ["const", width, name, "=", value] => {
                let bits: u32 = width.trim_matches(|c: char| !c.is_ascii_digit()).parse()?;
                writeln!(code, "pub const {name}: u{} = {value};", bits.next_power_of_two())?;
            }
            ["enum", _, name, "{"] => writeln!(code, "p4_enum! {{ {name}:")?,
            ["//", ..] => {}
            [name, "=", value] => {
                writeln!(code, "{} = {value}, {:?};", camel(name), name.to_lowercase())?;
            }
            ["}"] => writeln!(code, "}}")?,
            _ => {}
        }
    }
    Ok(())
}

fn p4info(info: &DynamicMessage, code: &mut String) -> Result<()> {
    for (list, kind) in [("meters", "METER"), ("counters", "COUNTER")] {
        for item in items(info, list) {
            let (name, id) = preamble(&item)?;
            let name = name.to_uppercase().replace(&format!("_{kind}"), "");
            writeln!(code, "pub const {name}_{kind}: u32 = {id};")?;
        }
    }

    let mut all = String::new();
    for table in items(info, "tables") {
        let (name, id) = preamble(&table)?;
        let keys = items(&table, "match_fields");
        let widths = keys.iter().map(|key| number(key, "bitwidth")).collect::<Result<Vec<_>>>()?;
        // MatchField.MatchType.LPM
        let lpm = keys.last().is_some_and(|key| number(key, "match_type").is_ok_and(|t| t == 3));
        let constant = name.to_uppercase();
        writeln!(code, "pub const {constant}: Table = Table {{ id: {id}, name: {name:?},")?;
        writeln!(code, "widths: &{widths:?}, lpm: {lpm} }};")?;
        write!(all, "{constant}, ")?;
    }
    writeln!(code, "pub const TABLES: &[Table] = &[{all}];")?;

    let mut all = String::new();
    for action in items(info, "actions") {
        let (name, id) = preamble(&action)?;
        record(&camel(&name), id, &items(&action, "params"), code)?;
        write!(all, "({id}, {}::WIDTHS), ", camel(&name))?;
    }
    writeln!(code, "pub const ACTION_WIDTHS: &[(u32, &[u32])] = &[{all}];")?;
    for header in items(info, "controller_packet_metadata") {
        let (name, id) = preamble(&header)?;
        record(&format!("{}Header", camel(&name)), id, &items(&header, "metadata"), code)?;
    }

    let mut registers = items(info, "registers");
    registers.sort_by_key(|register| preamble(register).map(|(_, id)| id).ok());
    writeln!(code, "p4_registers! {{")?;
    for register in registers {
        let (name, id) = preamble(&register)?;
        if id & 0xff_ffff >= FIRST_UNNAMED_REGISTER {
            continue;
        }
        let path = ["type_spec", "bitstring", "bit"];
        let bit = path.iter().try_fold(register.clone(), |inner, name| child(&inner, name))?;
        let (bits, size) = (number(&bit, "bitwidth")?, number(&register, "size")?);
        writeln!(code, "{} = {}, {name:?}, {bits}, {size};", camel(&name), id & 0xff_ffff)?;
    }
    writeln!(code, "}}")?;
    Ok(())
}

/// An action's parameters or a header's fields, whose IDs count from 1.
fn record(name: &str, id: u32, fields: &[DynamicMessage], code: &mut String) -> Result<()> {
    write!(code, "p4_record! {{ {name} = {id}:")?;
    for field in fields {
        write!(code, " {} {},", text(field, "name")?, number(field, "bitwidth")?)?;
    }
    writeln!(code, " }}")?;
    Ok(())
}

fn items(message: &DynamicMessage, name: &str) -> Vec<DynamicMessage> {
    let list = message.get_field_by_name(name).and_then(|list| list.as_list().map(<[_]>::to_vec));
    list.iter().flatten().filter_map(|item| item.as_message().cloned()).collect()
}

fn child(message: &DynamicMessage, name: &str) -> Result<DynamicMessage> {
    let value = message.get_field_by_name(name).and_then(|value| value.as_message().cloned());
    Ok(value.ok_or_else(|| format!("P4Info lacks `{name}`"))?)
}

fn number(message: &DynamicMessage, name: &str) -> Result<u32> {
    let value = message.get_field_by_name(name).and_then(|value| {
        let signed = value.as_i32().or(value.as_enum_number());
        value.as_u32().or(signed.map(i32::cast_unsigned))
    });
    Ok(value.ok_or_else(|| format!("P4Info lacks `{name}`"))?)
}

fn text(message: &DynamicMessage, name: &str) -> Result<String> {
    let value = message.get_field_by_name(name).and_then(|value| value.as_str().map(String::from));
    Ok(value.ok_or_else(|| format!("P4Info lacks `{name}`"))?)
}

fn preamble(message: &DynamicMessage) -> Result<(String, u32)> {
    let preamble = child(message, "preamble")?;
    Ok((text(&preamble, "alias")?, number(&preamble, "id")?))
}

fn camel(name: &str) -> String {
    let mixed = name.contains(char::is_lowercase);
    let word = |word: &str| {
        let (first, rest) = word.split_at(1);
        first.to_uppercase() + &if mixed { rest.into() } else { rest.to_lowercase() }
    };
    name.split('_').map(word).collect()
}
