//! Generates Rust from the `.proto` files and from the compiled P4 program.

#[path = "build/protos.rs"]
mod protos;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<()> {
    let _pool = protos::generate()?;
    Ok(())
}
