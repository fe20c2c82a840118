//! Commands and their printing.

use std::{path::PathBuf, process::ExitCode};

use clap::{Args, Parser};

/// Stops topology poisoning in the data plane of P4 switches.
#[derive(Parser)]
#[command(name = "secap", version, arg_required_else_help = true)]
struct Cli {
    #[command(flatten)]
    global: Global,
}

/// The options of every command.
#[derive(Args)]
struct Global {
    /// The state directory: socket, store, key and testbed record
    #[arg(long, env = "SECAP_DIR", global = true)]
    dir: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    json: bool,
}

/// Runs the command line.
pub fn main() -> ExitCode {
    Cli::parse();
    ExitCode::SUCCESS
}
