//! Messages, clients and servers for everything under `proto/`, with no need for protoc.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use prost_reflect::DescriptorPool;

const ROOT: &str = "proto";

/// Writes a module for each package, and returns the descriptors.
pub fn generate() -> crate::Result<DescriptorPool> {
    println!("cargo::rerun-if-changed={ROOT}");
    let mut files = sources(Path::new(ROOT))?;
    files.sort();

    let mut compiler = protox::Compiler::new([ROOT])?;
    compiler.include_source_info(true).include_imports(true).open_files(files)?;
    tonic_prost_build::configure()
        .emit_rerun_if_changed(false)
        .btree_map(".")
        .type_attribute(".secap.v1", "#[derive(serde::Serialize, serde::Deserialize)]")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(compiler.descriptor_pool())
}

fn sources(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(sources(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "proto") {
            files.push(path);
        }
    }
    Ok(files)
}
