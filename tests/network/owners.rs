//! The shape of `control`: each owner imports only those before it, and shows none of its fields.

use std::{fs, path::Path};

const OWNERS: [&str; 11] = [
    "events",
    "fabric",
    "ports",
    "bindings",
    "auth",
    "links",
    "dhcp",
    "loops",
    "monitor",
    "routes",
    "controller",
];

/// The source of each file in a folder, without its tests.
fn sources(folder: &Path) -> Vec<(String, String)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: std::path::PathBuf| match fs::read_to_string(&path) {
        Ok(text) => {
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().into();
            vec![(path.display().to_string(), code)]
        }
        Err(_) => sources(&path),
    };
    paths.filter(|path| !path.ends_with("tests.rs")).flat_map(read).collect()
}

fn folder(owner: &str) -> Vec<(String, String)> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/control").join(owner))
}

/// Whether the code has a path that begins with this module, or goes through `control` to it.
fn imports(code: &str, module: &str) -> bool {
    code.match_indices(&format!("{module}::")).any(|(at, _)| {
        let before = &code[..at];
        !before.ends_with(|c: char| c.is_alphanumeric() || "_:".contains(c))
            || ["control::", "super::"].iter().any(|path| before.ends_with(path))
    })
}

#[test]
fn an_owner_imports_only_those_before_it() {
    for (rank, owner) in OWNERS.into_iter().enumerate() {
        for (path, code) in folder(owner) {
            // `Net` holds the first three, and `Env` the first.
            let holders = [("net", 3), ("env", 1)].into_iter().filter(|&(_, held)| rank < held);
            let later = OWNERS[rank + 1..].iter().copied().chain(holders.map(|(name, _)| name));
            let code = code.replace("net::{Ip", "").replace("net::Ip", "");
            let wrong: Vec<_> = later.filter(|module| imports(&code, module)).collect();
            assert!(wrong.is_empty(), "{path} imports {wrong:?}");
            assert!(owner == "controller" || !code.contains("Controller"), "{path}");
        }
    }
    assert!(folder("routes").iter().any(|(_, code)| imports(code, "links")));
}

#[test]
fn no_owner_shows_a_field() {
    for owner in OWNERS {
        let start = format!("pub struct {}{} {{\n", owner[..1].to_uppercase(), &owner[1..]);
        let sources = folder(owner);
        let (_, rest) = sources.iter().find_map(|(_, code)| code.split_once(&start)).unwrap();
        let fields = rest.lines().take_while(|line| *line != "}");
        assert_eq!(fields.filter(|line| line.starts_with("    pub")).count(), 0, "{owner}");
    }
}
