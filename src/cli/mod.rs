//! Commands and their printing.

mod attack;
mod change;
mod check;
mod dot;
mod eval;
mod manual;
mod pipeline;
mod replay;
mod run;
mod show;

mod store;
mod suggest;
mod switch;
mod testbed;

pub mod print;

use std::{env, path::PathBuf, process::ExitCode, str::FromStr};

use clap::{
    Args, Parser, Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
};
use serde::Serialize;

use crate::config::BadName;

/// Stops topology poisoning in the data plane of P4 switches.
#[derive(Parser)]
#[command(name = "secap", version, arg_required_else_help = true)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Attack(attack::Command),
    #[command(flatten)]
    Eval(eval::Command),
    #[command(flatten)]
    Run(run::Command),
    #[command(flatten)]
    Check(check::Command),
    #[command(flatten)]
    Replay(replay::Command),
    #[command(flatten)]
    Pipeline(pipeline::Command),
    #[command(flatten)]
    Show(show::Command),
    #[command(flatten)]
    Change(change::Command),
    #[command(flatten)]
    Suggest(suggest::Command),
    #[command(flatten)]
    Store(store::Command),
    #[command(flatten)]
    Manual(manual::Command),
    #[command(flatten)]
    Switch(switch::Command),
    #[command(flatten)]
    Testbed(testbed::Command),
}

/// The options of every command.
#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The state directory: socket, store, key and testbed record
    /// [default: /var/lib/secap for root, else ~/.local/state/secap]
    #[arg(long, env = "SECAP_DIR", global = true)]
    dir: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long, global = true)]
    pub json: bool,
}

impl Global {
    /// The state directory, as an absolute path. It may not exist yet.
    pub fn dir(&self) -> PathBuf {
        let dir = self.dir.clone().unwrap_or_else(default_dir);
        std::path::absolute(&dir).unwrap_or(dir)
    }

    /// Prints `value` as JSON if that was asked for, and otherwise with `for_people`.
    pub fn show<T: Serialize + ?Sized>(
        &self,
        value: &T,
        for_people: impl FnOnce(&T) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if self.json { print::json(&value) } else { for_people(value) }
    }
}

/// Parses one of `all`, which help and completions list: `keyword(Mode::ALL, Mode::as_str)`.
pub fn keyword<K>(
    all: &[K],
    name: fn(K) -> &'static str,
) -> impl TypedValueParser<Value = K> + use<K>
where
    K: Copy + FromStr<Err = BadName> + Send + Sync + 'static,
{
    PossibleValuesParser::new(all.iter().copied().map(name)).try_map(|word| word.parse::<K>())
}

fn default_dir() -> PathBuf {
    let of_user = env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|dir| dir.is_absolute())
        .or_else(|| Some(env::home_dir()?.join(".local/state")));
    let is_root = nix::unistd::geteuid().is_root();
    of_user.filter(|_| !is_root).unwrap_or_else(|| "/var/lib".into()).join("secap")
}

/// Runs the command line. The exit status is 0 for success, 1 for failure and 2 for wrong usage.
pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let result = match command {
        Command::Run(command) => command.run(&global),
        Command::Check(command) => command.run(&global),
        Command::Suggest(command) => command.run(&global),
        Command::Store(command) => command.run(&global),
        Command::Attack(command) => command.run(&global),
        Command::Eval(command) => command.run(&global),
        Command::Replay(command) => command.run(&global),
        Command::Pipeline(command) => command.run(&global),
        Command::Switch(command) => command.run(&global),
        Command::Testbed(command) => command.run(&global),
        Command::Show(command) => command.run(&global),
        Command::Change(command) => command.run(&global),
        Command::Manual(command) => command.run(&global),
    };
    result.unwrap_or_else(|error| {
        if error.is::<print::Closed>() {
            return ExitCode::SUCCESS;
        }
        print::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_commands_and_options_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
