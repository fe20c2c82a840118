//! The files of `p4src/`, and the hash that ties the compiled ones to the sources.
//! The build script includes this file too.

use std::{fs, io, path::Path};

use sha2::{Digest, Sha256};

pub const JSON_FILE: &str = "compiled/secap.json";
pub const P4INFO_FILE: &str = "compiled/secap.p4info.txtpb";
pub const HASH_FILE: &str = "compiled/sources.sha256";

/// Covers the name and text of every `.p4` file, whatever line endings a checkout gave it.
pub fn hash(root: &Path) -> io::Result<String> {
    let mut names = Vec::new();
    for entry in fs::read_dir(root)? {
        names.extend(entry?.file_name().into_string().ok().filter(|name| name.ends_with(".p4")));
    }
    names.sort();
    let mut hash = Sha256::new();
    for name in names {
        let text = fs::read_to_string(root.join(&name))?.replace("\r\n", "\n");
        hash.update(format!("{name}\0{text}\0"));
    }
    Ok(hex::encode(hash.finalize()))
}
