//! Commands that reach into a switch: `secap registers` and `secap tables`.

use std::{process::ExitCode, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};

use super::{
    Global,
    change::{self, Change},
    print, usage, words,
};
use crate::{
    config::{PortSet, SwitchName, suggest},
    control::{
        api::{RegisterView, Request, Response},
        ask::{Asks, wrong_answer},
    },
    daemon::Client,
    pipeline::{self, describe},
};

#[derive(Subcommand)]
pub enum Command {
    /// Read registers from a switch now, or set one
    Registers(Registers),
    /// Read a switch's table entries from the switch, decoded
    Tables {
        switch: SwitchName,
        /// One table, instead of all
        table: Option<String>,
    },
}

#[derive(Args)]
pub struct Registers {
    /// A switch, or some of its ports: s1, s1:2 or s1:1-4
    #[arg(value_name = "SWITCH[:PORTS]")]
    place: PortSet,
    /// One register, instead of all
    name: Option<String>,
    /// Only this port, or these: 2 or 1-4
    #[arg(long, value_name = "N")]
    port: Option<String>,
    /// Show values in hexadecimal, as the switch holds them
    #[arg(long)]
    raw: bool,
    /// Read them again and again, and print each change; with --json, one object a line
    #[arg(long, value_name = "INTERVAL", num_args = 0..=1, require_equals = true, default_missing_value = "500ms", value_parser = humantime::parse_duration)]
    watch: Option<Duration>,
    /// Write this address or number
    #[arg(long, value_name = "VALUE", requires = "name", conflicts_with_all = ["raw", "watch"])]
    set: Option<String>,
    /// Say what --set would do, and change nothing
    #[arg(long, requires = "set")]
    dry_run: bool,
}

impl Command {
    pub fn goes_on(&self) -> bool {
        matches!(self, Self::Registers(Registers { watch: Some(_), .. }))
    }

    pub fn run(self, global: &Global) -> Result<ExitCode> {
        match self {
            Self::Registers(registers) => registers.run(global)?,
            Self::Tables { switch, table } => tables(global, &switch, table)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn tables(global: &Global, switch: &SwitchName, only: Option<String>) -> Result<()> {
    let info = pipeline::forwarding_config().p4info.context("the pipeline has no P4Info")?;
    let only = only.map(|name| name.to_lowercase().replace('-', "_"));
    if let Some(name) = &only {
        let names = describe::table_names(&info);
        ensure!(
            names.contains(&name.as_str()),
            "there is no table {name:?}\n  help: {}",
            suggest(name, names)
        );
    }
    let entities = Client::connect(&global.dir())?.entries(switch)?;
    let entries = entities.iter().filter_map(|entity| describe::describe(&info, entity));
    let mut entries: Vec<_> =
        entries.filter(|entry| only.as_ref().is_none_or(|it| *it == entry.table)).collect();
    // By length first, which puts port 2 before port 10.
    entries.sort_by_cached_key(|it| {
        (it.table.clone(), Vec::from_iter(it.key.iter().map(|key| (key.len(), key.clone()))))
    });
    global.show(&entries, |entries| {
        let rows = entries.iter().map(|it| {
            [
                it.table.clone(),
                words::joined(&it.key),
                it.action.clone(),
                words::joined(&it.parameters),
            ]
        });
        print::table(&["table", "key", "action", "parameters"], rows)
    })
}

impl Registers {
    fn ports(&self) -> Result<PortSet> {
        let Some(port) = &self.port else { return Ok(self.place.clone()) };
        let named = if port.contains(':') {
            port.clone()
        } else {
            format!("{}:{port}", self.place.switch())
        };
        let ports: PortSet = named.parse().map_err(usage)?;
        match self.place.includes(&ports) {
            true => Ok(ports),
            false => Err(usage(format!("{ports} is not part of {}", self.place))),
        }
    }

    fn run(self, global: &Global) -> Result<()> {
        let ports = self.ports()?;
        if let (Some(name), Some(value)) = (&self.name, &self.set) {
            let each = ports
                .ports()
                .ok_or_else(|| usage("--set needs a port, such as s1:2 or --port 2"))?;
            let set = |port| {
                Request::SetRegister { port, name: name.clone(), value: value.clone() }.into()
            };
            let change = Change::new(
                format!("set {name} of {ports} to {value}"),
                each.iter().cloned().map(set),
            );
            let mut client = Client::connect(&global.dir())?;
            return change::make(&mut client, self.dry_run, |_| Ok(change.concerning(each)))
                .map(change::tell);
        }
        let client = Client::connect(&global.dir())?;
        let mut cells = self.read(&client, &ports)?;
        match (self.watch, global.json) {
            (Some(_), true) => cells.iter().try_for_each(print::json_line)?,
            _ => global.show(&cells, |cells| {
                print::table(
                    &["port", "register", "value"],
                    cells.iter().map(|cell| self.row(cell)),
                )
            })?,
        }
        while let Some(interval) = self.watch {
            thread::sleep(interval.max(Duration::from_millis(10)));
            let now = self.read(&client, &ports)?;
            self.show_changes(global, &cells, &now)?;
            cells = now;
        }
        Ok(())
    }

    fn read(&self, client: &Client, ports: &PortSet) -> Result<Vec<RegisterView>> {
        let numbers = ports
            .ports()
            .map_or(vec![None], |ports| ports.iter().map(|id| Some(id.number)).collect());
        let mut cells = Vec::new();
        for port in numbers {
            match client.request(Request::Registers {
                switch: ports.switch().clone(),
                name: self.name.clone(),
                port,
            })? {
                Response::Registers(more) => cells.extend(more),
                _ => return Err(wrong_answer()),
            }
        }
        Ok(cells)
    }

    fn row(&self, cell: &RegisterView) -> [String; 3] {
        let slot = cell.slot.map(|slot| format!("[{slot}]")).unwrap_or_default();
        let value = if self.raw { &cell.raw } else { &cell.value };
        [cell.port.to_string(), format!("{}{slot}", cell.name), value.clone()]
    }

    fn show_changes(
        &self,
        global: &Global,
        old: &[RegisterView],
        new: &[RegisterView],
    ) -> Result<()> {
        let same_cell = |a: &RegisterView, b: &RegisterView| {
            (&a.port, &a.name, a.slot) == (&b.port, &b.name, b.slot)
        };
        // An empty slot is not listed.
        let emptied = old.iter().filter(|cell| !new.iter().any(|other| same_cell(cell, other)));
        let emptied = emptied.map(|cell| RegisterView {
            value: "-".into(),
            raw: "0x0".into(),
            ..cell.clone()
        });
        for cell in new.iter().filter(|cell| !old.contains(cell)).cloned().chain(emptied) {
            if global.json {
                print::json_line(&cell)?;
                continue;
            }
            let was = old.iter().find(|other| same_cell(&cell, other));
            let ([port, name, value], was) =
                (self.row(&cell), was.map_or("-".into(), |was| self.row(was)[2].clone()));
            let time = humantime::format_rfc3339_seconds(std::time::SystemTime::now());
            print::line(format_args!("{time}  {port}  {name}  {was} -> {value}"))?;
        }
        Ok(())
    }
}
