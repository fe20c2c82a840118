//! `secap eval`.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};

use super::{Global, keyword, print};
use crate::{
    lab::eval::{Experiment, Lab, Report, Section, cell_text, tcp},
    testbed::Target,
};

#[derive(Subcommand)]
pub enum Command {
    /// Run the papers' experiments on testbeds of their own, and write a report
    Eval(Eval),
    /// One end of a bandwidth test
    #[command(hide = true)]
    EvalTcp {
        #[arg(long, value_parser = humantime::parse_duration)]
        time: Duration,
        #[arg(long, required_unless_present = "send", conflicts_with = "send")]
        receive: Option<Ipv4Addr>,
        #[arg(long)]
        send: Option<SocketAddr>,
    },
}

#[derive(Args)]
pub struct Eval {
    /// With none, all are run
    #[arg(value_name = "EXPERIMENT", value_parser = keyword(Experiment::ALL, Experiment::as_str))]
    experiments: Vec<Experiment>,
    /// Take fewer samples, on smaller networks
    #[arg(long)]
    quick: bool,
    /// What each switch runs
    #[arg(long, default_value_t, value_parser = keyword(Target::ALL, Target::as_str))]
    target: Target,
    /// Where to write report.html, report.json and the CSV files
    #[arg(short, long, value_name = "DIR", default_value = "secap-eval")]
    output: PathBuf,
    /// For `variance`: a CSV of `link,interval_us` lines, where a link is `honest` or `relay`
    #[arg(long, value_name = "FILE")]
    intervals: Option<PathBuf>,
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode> {
        match self {
            Self::Eval(eval) => return eval.run(global),
            Self::EvalTcp { time, receive, send } => {
                receive.map(|on| tcp::receive(on, time, print::line)).transpose()?;
                send.map(|to| tcp::send(to, time)).transpose()?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Eval {
    fn run(self, global: &Global) -> Result<ExitCode> {
        let Self { experiments, quick, target, output, intervals } = self;
        let lab = Lab { target, quick, intervals };
        if cfg!(debug_assertions) {
            print::warnings(vec!["this is a debug build, whose times mean little".into()]);
        }
        let mut report = Report::new(&lab);
        // The last report stays until there is a result to replace it with.
        if let Some(file) = &lab.intervals {
            fs::metadata(file).with_context(|| format!("cannot read {}", file.display()))?;
        }
        fs::create_dir_all(&output)
            .and_then(|()| tempfile::tempfile_in(&output))
            .with_context(|| format!("cannot write the report to {}", output.display()))?;
        let mut code = ExitCode::SUCCESS;
        let wanted = |one: &&Experiment| experiments.is_empty() || experiments.contains(one);
        for &experiment in Experiment::ALL.iter().filter(wanted) {
            crate::progress::say(format!("running {experiment}"));
            match lab.run(experiment) {
                Ok(section) => {
                    report.experiments.push(section);
                    report.write(&output)?;
                    report.experiments.last().filter(|_| !global.json).map(show).transpose()?;
                }
                Err(error) => {
                    print::note(format_args!("error: {experiment}: {error:#}"));
                    code = ExitCode::FAILURE;
                }
            }
        }
        if report.experiments.is_empty() && !global.json {
            return Ok(code);
        }
        let page = output.join("report.html");
        global.show(&report, |_| print::line(format_args!("The report is {}", page.display())))?;
        Ok(code)
    }
}

fn show(section: &Section) -> Result<()> {
    print::line(format_args!("{}: {}\n", section.name, section.title))?;
    for table in section.tables.iter().filter(|table| !table.is_long()) {
        print::table(&table.columns, table.rows.iter().map(|row| row.iter().map(cell_text)))?;
        print::line("")?;
    }
    section.conclusions.iter().try_for_each(|text| print::paragraph(text).and(print::line("")))
}
