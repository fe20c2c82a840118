//! `secap events`.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use clap::Args;

use super::{Global, filter::Places, keyword, print};
use crate::{
    control::{api::Severity, ask::Asks, detail::EventDetail},
    daemon::{Client, LoggedDetail},
};

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Args)]
pub struct Events {
    #[command(flatten)]
    places: Places,
    /// Go on with new events; with --json, one object a line
    #[arg(short, long)]
    pub follow: bool,
    /// Begin with only the last N events
    #[arg(short = 'n', long, value_name = "N")]
    last: Option<u32>,
    /// Only those at least this severe
    #[arg(long, value_parser = keyword(Severity::ALL, Severity::as_str))]
    severity: Option<Severity>,
    /// Only those of this kind or drop reason, such as link_rejected or arp_spoof
    #[arg(long)]
    kind: Vec<String>,
    /// Only those from this time on: so long ago (10m), or in UTC (2026-03-01 09:30)
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<SystemTime>,
    /// Only those before this time
    #[arg(long, value_name = "TIME", value_parser = time, conflicts_with = "follow")]
    until: Option<SystemTime>,
}

fn time(text: &str) -> Result<SystemTime, String> {
    let ago = humantime::parse_duration(text.trim_end_matches(" ago")).ok();
    let ago = ago.map(|ago| SystemTime::now().checked_sub(ago).unwrap_or(SystemTime::UNIX_EPOCH));
    let mut completed = ["", ":00", " 00:00:00"].into_iter().map(|rest| format!("{text}{rest}"));
    ago.or_else(|| completed.find_map(|text| humantime::parse_rfc3339_weak(&text).ok())).ok_or_else(
        || {
            "write how long ago, such as 10m or 2h, or a time in UTC, such as 2026-03-01 09:30"
                .into()
        },
    )
}

impl Events {
    pub fn show(self, client: &mut Client, global: &Global) -> Result<()> {
        // An event that names no VLAN is in those of its port.
        let carriers = match self.places.vlan {
            Some(_) => client.snapshot(Some(Vec::new()))?.ports,
            None => Vec::new(),
        };
        let carriers: Vec<_> =
            carriers.iter().filter(|port| self.places.carries(port)).map(|it| &it.port).collect();
        let wanted = |event: &EventDetail| {
            let in_vlan = match event.vlan {
                Some(vlan) => self.places.vlan == Some(vlan),
                None => event.port.as_ref().is_some_and(|port| carriers.contains(&port)),
            };
            self.is_wanted(event) && (self.places.vlan.is_none() || in_vlan)
        };
        if self.follow {
            return client.event_details(self.last, true, |logged| {
                match (wanted(&logged.event), global.json) {
                    (false, _) => Ok(()),
                    (true, true) => print::json_line(&logged),
                    (true, false) => {
                        let [time, severity, kind, place, message, _] = row(&logged.event);
                        let head = format!("{time}  {severity:7}  {kind:18}  {place:8}  ");
                        print::hanging(&format!("{head}{message}"), head.len())
                    }
                }
            });
        }
        let is_filtered = !self.places.is_everywhere()
            || self.places.vlan.is_some()
            || self.severity.is_some()
            || self.until.is_some()
            || !self.kind.is_empty();
        let mut all = Vec::new();
        client.event_details(self.last.filter(|_| !is_filtered), false, |logged| {
            all.extend(wanted(&logged.event).then_some(logged));
            Ok(())
        })?;
        let skipped = self.last.map_or(0, |last| all.len().saturating_sub(last as usize));
        global.show(&all[skipped..], table)
    }

    fn is_wanted(&self, event: &EventDetail) -> bool {
        let is_here = match (&event.port, &event.switch) {
            (Some(port), _) => self.places.has(port),
            (None, Some(switch)) if self.places.sets().contains(&switch.clone().into()) => true,
            (None, _) => self.places.is_everywhere(),
        };
        let is_kind = |kind: &String| {
            let kind = kind.replace('-', "_");
            event.kind == kind || event.reason == Some(kind)
        };
        is_here
            && Some(event.severity) >= self.severity
            && (self.kind.is_empty() || self.kind.iter().any(is_kind))
            && self.since.is_none_or(|since| since <= event.time)
            && self.until.is_none_or(|until| event.time < until)
    }
}

fn row(event: &EventDetail) -> [String; 6] {
    let place = match (&event.port, &event.switch) {
        (Some(port), _) => port.to_string(),
        (None, Some(switch)) => switch.to_string(),
        (None, None) => "-".into(),
    };
    let mut time = humantime::format_rfc3339_millis(event.time).to_string();
    // In a terminal, the message needs the room more than today's date does.
    if print::width().is_some() && event.time.elapsed().unwrap_or_default() < DAY {
        time = format!("{}Z", &time[11..19]);
    }
    let vlan = event.vlan.map(|vlan| vlan.to_string()).unwrap_or_default();
    [
        time,
        event.severity.to_string(),
        event.kind.clone(),
        place,
        print::one_line(&event.message),
        vlan,
    ]
}

fn table(events: &[LoggedDetail]) -> Result<()> {
    let rows = events.iter().map(|logged| row(&logged.event));
    print::sparse_table(&["time", "severity", "kind", "where", "message", "vlan"], 5, rows)
}
