//! Values that are valid, but are written as if something else were meant.

use std::path::Path;

use serde_json::Value;

use super::Document;

/// A warning for each such value in a configuration or topology file.
pub fn doubts(file: &Path) -> Vec<String> {
    let mut found = Vec::new();
    if let Ok(value) = Document::read(file).and_then(|mut document| document.parse::<Value>()) {
        look(&mut Vec::new(), &value, &mut found);
    }
    found
}

fn look(path: &mut Vec<String>, value: &Value, found: &mut Vec<String>) {
    let keys: Vec<_> = path.iter().map(|key| key.to_lowercase()).collect();
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    let doubt = match (keys.as_slice(), value) {
        (_, Value::Object(keys)) => {
            for (key, value) in keys {
                path.push(key.clone());
                look(path, value, found);
                path.pop();
            }
            None
        }
        ([.., "description" | "group"], _) => None,
        (["switches", _, "ports"], Value::Number(count)) if count.as_u64() > Some(1) => {
            Some(format!("{count} is the one port numbered {count}; for that many ports, write 1-{count}, and for that one, [{count}]"))
        }
        (_, Value::String(text)) => months(text).map(|number| {
            format!("{text} is {number} months, since a capital M means months; for minutes, write {number}m")
        }),
        _ => None,
    };
    found.extend(doubt.map(|doubt| format!("{}: {doubt}", path.join("."))));
}

fn months(text: &str) -> Option<&str> {
    humantime::parse_duration(text).ok()?;
    let (before, _) = text.split_once('M')?;
    before.trim_end().rsplit(|c: char| !c.is_ascii_digit() && c != '.').next()
}
