//! Runs p4c, and keeps its output in a form that is the same on every machine.

use std::{fs, io, path::Path, process::Command};

use anyhow::{Context, Result, bail};
use serde_json::Value;

use super::{sources, trim::trim};

const P4C: &str = "p4c-bm2-ss";

/// Recompiles the sources in `root` with p4c from PATH, or else from the Docker `image`.
/// Nothing is replaced unless p4c succeeds.
pub fn compile(root: &Path, image: &str) -> Result<()> {
    if !root.join("secap.p4").is_file() {
        bail!(
            "there is no secap.p4 in {}\n  help: run this in SECAP's source tree, or give --source",
            root.display()
        );
    }
    let root = root.canonicalize()?;
    let out = tempfile::tempdir()?;
    let arguments = |out: &Path| {
        let (json, info) = (out.join("secap.json"), out.join("p4info.txtpb"));
        ["secap.p4".into(), "-o".into(), json, "--p4runtime-files".into(), info]
    };

    let status = match Command::new(P4C).current_dir(&root).args(arguments(out.path())).status() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Command::new("docker")
            .args(["run", "--rm", "--network=none", "--workdir=/src"])
            .arg(format!("--volume={}:/src:ro", root.display()))
            .arg(format!("--volume={}:/out", out.path().display()))
            .args([&format!("--entrypoint={P4C}"), image])
            .args(arguments(Path::new("/out")))
            .status()
            .with_context(|| {
                format!("neither {P4C} nor docker is on PATH; install p4c 1.2.4.8 or later")
            })?,
        status => status.with_context(|| format!("cannot run {P4C}"))?,
    };
    if !status.success() {
        bail!("p4c failed ({status}); the compiled files are unchanged");
    }

    let mut json: Value = serde_json::from_slice(&fs::read(out.path().join("secap.json"))?)?;
    strip_locations(&mut json);
    trim(&mut json)?;
    fs::create_dir_all(root.join("compiled"))?;
    fs::write(root.join(sources::JSON_FILE), by_lines(&json, 0) + "\n")?;
    fs::write(root.join(sources::P4INFO_FILE), fs::read(out.path().join("p4info.txtpb"))?)?;
    fs::write(root.join(sources::HASH_FILE), sources::hash(&root)? + "\n")?;
    Ok(())
}

fn strip_locations(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.remove("source_info");
            fields.values_mut().for_each(strip_locations);
        }
        Value::Array(items) => items.iter_mut().for_each(strip_locations),
        _ => {}
    }
}

/// A line for each action, table and parser state: small, and still readable in a diff.
fn by_lines(value: &Value, depth: usize) -> String {
    let whole = value.to_string();
    match value {
        _ if depth > 3 || whole.len() < 200 => whole,
        Value::Object(fields) => {
            let line = |(name, value)| format!("{name:?}:{}", by_lines(value, depth + 1));
            format!("{{{}}}", fields.iter().map(line).collect::<Vec<_>>().join(",\n"))
        }
        Value::Array(items) => {
            let lines: Vec<_> = items.iter().map(|item| by_lines(item, depth + 1)).collect();
            format!("[\n{}]", lines.join(",\n"))
        }
        _ => whole,
    }
}
