//! Commands and their printing.

mod attack;
mod change;
mod check;
mod dot;
mod effects;
mod eval;
mod events;
mod filter;
mod help;
mod inspect;
mod layout;
mod manual;
mod pipeline;
mod replay;
mod run;
mod show;

mod store;
mod suggest;
mod switch;
mod testbed;
mod testbeds;
mod why;
mod words;

pub mod print;

use std::{env, path::PathBuf, process::ExitCode, str::FromStr};

use clap::{
    Args, FromArgMatches, Parser, Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
};
use serde::Serialize;

use crate::{config::BadName, progress::Spinner};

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
    Inspect(inspect::Command),
    #[command(flatten)]
    Why(why::Command),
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

impl Command {
    /// Whether it runs until it is stopped, or hands its process over. Others show a spinner.
    fn goes_on(&self) -> bool {
        match self {
            Self::Run(command) => matches!(command, run::Command::Run { .. }),
            Self::Switch(_) => true,
            Self::Eval(command) => !matches!(command, eval::Command::Eval(_)),
            Self::Show(command) => command.goes_on(),
            Self::Inspect(command) => command.goes_on(),
            Self::Testbed(command) => command.goes_on(),
            _ => false,
        }
    }
}

/// Wrong usage that the parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

fn usage(message: impl ToString) -> anyhow::Error {
    Usage(message.to_string()).into()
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
    let Cli { global, command } =
        Cli::from_arg_matches(&help::command().get_matches()).unwrap_or_else(|error| error.exit());
    let spinner = (!command.goes_on()).then(|| Spinner::start("working"));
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
        Command::Inspect(command) => command.run(&global),
        Command::Why(command) => command.run(&global),
        Command::Manual(command) => command.run(&global),
    };
    drop(spinner);
    result.unwrap_or_else(|error| {
        if error.is::<print::Closed>() {
            return ExitCode::SUCCESS;
        }
        print::note(format_args!("error: {error:#}"));
        if error.to_string().starts_with("no ")
            && error.to_string().contains(&*global.dir().to_string_lossy())
        {
            testbeds::point_to_others(&global);
        }
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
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
