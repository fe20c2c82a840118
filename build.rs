//! Generates Rust from the `.proto` files and from the compiled P4 program.

#[path = "build/pipeline.rs"]
mod pipeline;
#[path = "build/protos.rs"]
mod protos;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<()> {
    pipeline::generate(&protos::generate()?)
}
