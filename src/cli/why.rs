//! `secap why`.

#[cfg(test)]
mod tests;

use std::{process::ExitCode, time::Duration};

use anyhow::Result;
use clap::{Subcommand, value_parser};

use super::{Global, print, words};
use crate::{
    daemon::Client,
    testbed::{Network, Testbed},
    why::{self, Explanation, Subject},
};

/// Of more ports or hosts than this, only the problems are shown.
const MOST_LISTED: usize = 8;

#[derive(Subcommand)]
pub enum Command {
    /// Say whether a host can talk, and if not, why and what mends it
    ///
    /// The verdict comes from the switches' counters, and from trial frames that run through a copy
    /// of each switch. Nothing is sent on the network. The exit status is 0 for any answer.
    Why {
        /// A host's name, a MAC or IP address, or ports
        #[arg(value_name = "HOST|ADDRESS|PORT")]
        subject: String,
        /// Whom it should reach, named in the same way
        destination: Option<String>,
        /// The VLAN, for an address that several have
        #[arg(long, value_parser = value_parser!(u16).range(1..4095))]
        vlan: Option<u16>,
    },
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        let (Self::Why { subject, destination, vlan }, dir) = (self, global.dir());
        let mut client = Client::connect(&dir)?;
        let testbed = Testbed::open(&dir).ok();
        let named = |name: &str| {
            let placed = testbed.as_ref().and_then(|testbed| {
                let mut hosts = testbed.topology().hosts.iter();
                let host = hosts.find(|host| host.name == name)?;
                Some(Subject::placed(
                    name,
                    host.port.clone(),
                    host.mac,
                    testbed.address_of(host).ok()?,
                ))
            });
            placed.unwrap_or_else(|| Subject::named(name))
        };
        let (subject, destination) =
            (named(&subject).in_vlan(vlan), destination.as_deref().map(named));
        global.show(&why::explain(&mut client, &subject, destination.as_ref())?, show)?;
        Ok(ExitCode::SUCCESS)
    }
}

fn show(explanation: &Explanation) -> Result<()> {
    let Explanation { summary, ports, hosts, path, drops, problems, .. } = explanation;
    print::paragraph(summary)?;
    let mut facts = Vec::new();
    if ports.len() <= MOST_LISTED {
        facts.extend(ports.iter().map(|port| ("port", words::port(port))));
        let sessions = ports.iter().flat_map(|port| &port.sessions).take(MOST_LISTED);
        facts.extend(sessions.map(|session| ("session", words::session(session))));
    }
    if hosts.len() <= MOST_LISTED {
        facts.extend(
            hosts
                .iter()
                .map(|host| ("binding", format!("{} ({})", words::host(host), host.origin))),
        );
    }
    if hosts.is_empty() && !ports.is_empty() {
        facts.push(("binding", "none".into()));
    }
    let steps = path.iter().flat_map(|hop| [Some(&hop.enters), hop.leaves.as_ref()]).flatten();
    facts.push(("path", words::list(steps, " > ")));
    facts.extend(drops.iter().map(|drops| {
        let from = drops.last.map(words::sender).filter(|from| !from.is_empty());
        let from = from.map(|from| format!(" from {from}")).unwrap_or_default();
        let age = drops.age_s.map(|age| humantime::Duration::from(Duration::from_secs(age)));
        let last = age.map(|age| format!("; the last {age} ago{from}")).unwrap_or_default();
        let place = if ports.len() > 1 { format!(" at {}", drops.port) } else { String::new() };
        ("dropped", format!("{} {}{place} ({}){last}", drops.count, drops.reason, drops.meaning))
    }));
    if facts.iter().any(|(_, value)| !value.is_empty()) {
        print::line("")?;
        print::fields(&facts)?;
    }
    for problem in problems {
        print::line("")?;
        let advice = problem.advice.clone().unwrap_or_default();
        print::fields(&[("cause", problem.cause.clone()), ("mend", advice)])?;
        // These are to be copied, so they are never wrapped.
        let setting = problem
            .setting
            .iter()
            .flat_map(|yaml| [format!("{yaml}   # in the configuration"), "secap reload".into()]);
        setting
            .chain(problem.commands.clone())
            .try_for_each(|line| print::line(format_args!("         {line}")))?;
    }
    Ok(())
}
