//! Examines the machine and the configured switches, and says how to fix what it finds.
//! It changes nothing, and unseats no controller.

mod kernel;
mod listeners;
mod local;
mod machine;
mod process;
mod switch;

use std::{fmt::Display, path::Path};

use anyhow::Result;
use futures_util::future::join_all;
use serde::Serialize;

use crate::{
    config::keywords,
    control::api::{SwitchState, SwitchView},
    daemon::{self, Client, Duty, port_lists::is_shortfall},
};

keywords! {
    Outcome, "an outcome" {
        Ok = "ok",
        /// Not found out, or not needed.
        Skipped = "skipped",
        Warning = "warning",
        Failed = "failed",
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    /// `machine`, `configuration` or a switch's name.
    pub subject: String,
    pub check: &'static str,
    pub result: Outcome,
    pub detail: String,
    pub help: Option<String>,
}

/// The findings about one subject.
struct Report {
    subject: String,
    findings: Vec<Finding>,
}

impl Report {
    fn on(subject: impl ToString) -> Self {
        Self { subject: subject.to_string(), findings: Vec::new() }
    }

    /// Takes the advice from `detail`, where that is an error which has some.
    fn add(&mut self, check: &'static str, result: Outcome, detail: impl Display) {
        let (subject, text) = (self.subject.clone(), detail.to_string());
        let detail = text.lines().next().unwrap_or_default().into();
        let help = text.split_once("\n  help: ").map(|(_, help)| help.into());
        self.findings.push(Finding { subject, check, result, detail, help });
    }

    fn advise(
        &mut self,
        check: &'static str,
        result: Outcome,
        detail: impl Display,
        help: impl Display,
    ) {
        self.add(check, result, format_args!("{detail}\n  help: {help}"));
    }
}

/// Without a configuration, the switches are those of the controller that runs in `state_dir`.
pub fn examine(state_dir: &Path, config_file: Option<&Path>) -> Result<Vec<Finding>> {
    let running = Client::connect(state_dir).and_then(|client| client.overview());
    let mut reports = vec![machine::examine(state_dir, &running)];
    let primary = running.ok().filter(|overview| overview.role == Duty::Primary);
    let views = primary.map_or(Vec::new(), |overview| overview.status.switches);

    match config_file {
        Some(file) => reports.extend(examine_configured(file, &views)?),
        None => reports.extend(views.iter().map(as_the_controller_sees_it)),
    }
    Ok(reports.into_iter().flat_map(|report| report.findings).collect())
}

fn examine_configured(file: &Path, views: &[SwitchView]) -> Result<Vec<Report>> {
    let mut report = Report::on("configuration");
    let settings = match daemon::load_settings(file) {
        Ok(settings) => settings,
        Err(error) => {
            report.add("file", Outcome::Failed, format_args!("{error:#}"));
            return Ok(vec![report]);
        }
    };
    report.add("file", Outcome::Ok, file.display());
    let config = &settings.config;
    for warning in settings.warnings() {
        report.add("file", Outcome::Warning, warning);
    }
    let switches = config.switches.iter().map(|(name, switch)| {
        let view = views.iter().find(|view| view.name == *name && view.address == switch.address);
        switch::examine(Report::on(name), config, switch, view)
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let examined = runtime.block_on(join_all(switches));
    let mut reports = vec![report];
    for ((mut report, interfaces), switch) in examined.into_iter().zip(config.switches.values()) {
        local::examine(&mut report, switch, config.tls_for(switch).is_some(), &interfaces);
        reports.push(report);
    }
    Ok(reports)
}

fn as_the_controller_sees_it(view: &SwitchView) -> Report {
    let mut report = Report::on(&view.name);
    match (&view.problem, view.state) {
        (Some(problem), state) if is_shortfall(problem) => {
            let result = if state == SwitchState::Ready { Outcome::Ok } else { Outcome::Warning };
            report.add("session", result, state);
            report.add("ports", Outcome::Warning, problem);
        }
        (Some(problem), _) => report.add("session", Outcome::Failed, problem),
        (None, SwitchState::Ready) => report.add("session", Outcome::Ok, view.state),
        (None, _) => report.add("session", Outcome::Warning, view.state),
    };
    report
}
