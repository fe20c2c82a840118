//! Messages, clients and servers for everything under `proto/`, with no need for protoc.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use heck::ToSnakeCase;
use prost_reflect::DescriptorPool;
use tonic_prost_build::manual;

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
    let pool = compiler.descriptor_pool();
    let services = [served(&pool, "p4.v1.P4Runtime")?, served(&pool, "gnmi.gNMI")?];
    manual::Builder::new().build_client(false).compile(&services);
    Ok(pool)
}

/// A service for the embedded switch. Where the package `softswitch` has a message of the same
/// name as a request or a response, that one takes its place.
fn served(pool: &DescriptorPool, name: &str) -> crate::Result<manual::Service> {
    let service = pool.get_service_by_name(name).ok_or(format!("there is no service {name}"))?;
    let exported = service.package_name().rsplit('.').next().unwrap_or_default();
    let rust_type = |name: &str| match pool.get_message_by_name(&format!("softswitch.{name}")) {
        Some(_) => format!("super::{name}"),
        None => format!("crate::p4rt::{exported}::{name}"),
    };
    let mut built = manual::Service::builder().package(service.package_name()).name(service.name());
    for method in service.methods() {
        let mut call = manual::Method::builder()
            .name(method.name().to_snake_case())
            .route_name(method.name())
            .input_type(rust_type(method.input().name()))
            .output_type(rust_type(method.output().name()))
            .codec_path("tonic_prost::ProstCodec");
        if method.is_client_streaming() {
            call = call.client_streaming();
        }
        if method.is_server_streaming() {
            call = call.server_streaming();
        }
        built = built.method(call.build());
    }
    Ok(built.build())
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
