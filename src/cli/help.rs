//! `--help`: the commands grouped by task, with examples.

use clap::{Command, CommandFactory};

use super::Cli;

/// A command that is not named here is listed in the last group.
const GROUPS: &[(&str, &[&str])] = &[
    ("Try it on this machine", &["demo", "testbed", "attack", "replay", "eval"]),
    ("See what is happening", &["why", "status", "ports", "hosts", "links", "events"]),
    ("Change the network", &["mode", "bind", "unlock", "block", "unblock", "profile", "variance"]),
    ("Look inside a switch", &["registers", "tables", "counters"]),
    (
        "Set up and run the controller",
        &["check", "run", "reload", "suggest", "doctor", "backup", "store"],
    ),
    ("Other tools", &["switch", "pipeline", "completions", "man"]),
];

/// Each command's examples: the words after `secap`, and what they do.
const EXAMPLES: &[(&str, &[(&str, &str)])] = &[
    (
        "",
        &[
            ("demo", "attack a small network, and see it stopped"),
            ("testbed up", "start a network to play with"),
            ("why 10.0.0.1 10.0.0.3", "can one reach the other?"),
            ("mode set s1:1-24 secure --dry-run", "whom would that cut off?"),
        ],
    ),
    (
        "why",
        &[
            ("why 10.0.0.7", "can this host talk?"),
            ("why s1:3", "what does this port drop, and why?"),
            ("why h1 h3", "the path between two hosts of a testbed"),
        ],
    ),
    (
        "ports",
        &[
            ("ports s1:3", "one port, in full"),
            ("ports s1 --drops", "the ports of s1 that have dropped frames"),
            ("ports --vlan 10 --state down", "the unplugged ports of a VLAN"),
        ],
    ),
    (
        "hosts",
        &[("hosts s1:1-24", "the hosts on these ports"), ("hosts --vlan 10", "those of a VLAN")],
    ),
    (
        "links",
        &[
            ("links --state rejected", "the links that failed a check"),
            ("links s1:2", "one link, with every figure"),
            ("links approve s1:2", "admit the link that waits there"),
        ],
    ),
    (
        "events",
        &[
            ("events -f --severity alert", "alerts, as they come"),
            ("events s1:3 --since 10m", "a port's last ten minutes"),
        ],
    ),
    (
        "mode",
        &[
            ("mode set s1 secure --dry-run", "who would need a lease?"),
            ("mode set s1:5-8 multi-host", "ports with several hosts"),
        ],
    ),
    ("bind", &[("bind s1:4 --mac 02:00:00:00:00:09 --ip 10.0.0.9", "a fixed address")]),
    ("unlock", &[("unlock s1:3", "after its host was replaced")]),
    ("block", &[("block s1:3-4 --dry-run", "who is on these ports?")]),
    (
        "registers",
        &[
            ("registers s1:1", "a port's locks"),
            ("registers s1 ipv4_lock --watch", "see locks as they are learned"),
        ],
    ),
    ("tables", &[("tables s1 owned_ip", "who owns each IP address")]),
    ("counters", &[("counters clear s1:3", "count this port's drops from now")]),
    (
        "testbed",
        &[
            ("testbed up --topo fattree,4", "20 switches and 16 hosts"),
            ("testbed exec h1 -- ping -c 1 h3", "run a command on a host"),
            ("testbed pingall", "try every pair of hosts"),
        ],
    ),
    ("attack", &[("attack", "list the scenarios"), ("attack arp-poison", "play one")]),
    ("replay", &[("replay office.pcap --suggest", "the configuration that would admit a capture")]),
    ("eval", &[("eval overhead --quick", "one experiment, with few samples")]),
    (
        "check",
        &[("check secap.yaml", "a configuration"), ("check testbed/ring.yaml", "a topology")],
    ),
];

fn examples(lines: &[(&str, &str)]) -> String {
    let width = lines.iter().map(|(line, _)| line.len()).max().unwrap_or(0);
    let lines = lines.iter().map(|(line, what)| format!("\n  secap {line:width$}  # {what}"));
    format!("Examples:{}", lines.collect::<String>())
}

/// The whole command line.
pub fn command() -> Command {
    let mut cli = Cli::command();
    let header = *cli.get_styles().get_header();
    let mut rest: Vec<_> = cli.get_subcommands().filter(|command| !command.is_hide_set()).collect();
    let mut listing = String::new();
    for (index, (title, names)) in GROUPS.iter().enumerate() {
        let place = |command: &Command| names.iter().position(|&name| name == command.get_name());
        let is_last = index + 1 == GROUPS.len();
        let mut group: Vec<_> =
            rest.extract_if(.., |command| is_last || place(command).is_some()).collect();
        group.sort_by_key(|command| place(command).unwrap_or(usize::MAX));
        listing += &format!("{header}{title}:{header:#}\n");
        for command in group {
            let about = command.get_about().map(ToString::to_string).unwrap_or_default();
            let line = format!("  {:13}{about}", command.get_name());
            listing += &(super::layout::wrapped(&line, super::print::width(), 15) + "\n");
        }
        listing += "\n";
    }
    cli = cli.help_template(format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{listing}{header}Options:{header:#}\n{{options}}{{after-help}}"
    ));
    for &(name, lines) in EXAMPLES {
        cli = match name {
            "" => cli.after_help(
                examples(lines)
                    + "\n\nName ports as s1:2, s1:1-24 or s1. `secap COMMAND --help` says more.",
            ),
            _ => cli.mut_subcommand(name, |command| command.after_help(examples(lines))),
        };
    }
    cli
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_is_a_valid_command() {
        for (line, _) in EXAMPLES.iter().flat_map(|(_, lines)| *lines) {
            let words = ["secap"].into_iter().chain(line.split(' '));
            command().try_get_matches_from(words).unwrap_or_else(|error| panic!("{line}: {error}"));
        }
    }

    #[test]
    fn every_command_is_listed_once() {
        let help = command().render_help().to_string();
        for shown in Cli::command().get_subcommands().filter(|command| !command.is_hide_set()) {
            let start = format!("\n  {:13}", shown.get_name());
            assert_eq!(help.matches(&start).count(), 1, "{}:\n{help}", shown.get_name());
        }
    }
}
