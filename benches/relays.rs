//! How often the link checks admit relays and refuse cables, idle and under load.
//!
//! `cargo bench --bench relays -- [TARGET [TRIALS [PROFILE...]]]`, with iproute2 installed.
//! `SECAP_STARTS` shares the trials among that many fresh testbeds. `SECAP_LOADS` sets the loads in
//! frames a second, and `SECAP_PROGRAM` another build to run.

use anyhow::{Result, ensure};
use comfy_table::{Table, presets};
use secap::{
    config::Profile,
    lab::{
        relay::{self, Case, Medium, Outcome},
        statistics::median_and_range,
    },
    testbed::{Plan, Target},
};

const MEDIA: [Medium; 3] = [Medium::Cable, Medium::InBand, Medium::UserSpace(1000)];
/// Shorter delays, in µs, for finding the smallest that is caught. They get a tenth of the trials,
/// in a run of 100 or more.
const DELAYS: [u64; 5] = [0, 50, 100, 200, 500];
const FIGURES: [(&str, &str); 7] = [
    ("variance.variance_us2", "Variance, µs²"),
    ("variance.baseline_us2", "Baseline, µs²"),
    ("variance.decided_after_us", "To its verdict, µs"),
    ("round_trip.fastest_us", "Fastest round trip, µs"),
    ("round_trip.bound_us", "Bound, µs"),
    ("round_trip.passed_after_us", "To verified, µs"),
    ("round_trip.register_read_us", "Register read, µs"),
];

fn main() -> Result<()> {
    // `cargo test --all-targets` runs this too.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let target = arguments.next().map_or(Ok(Target::Embedded), |it| it.parse())?;
    let trials: usize = arguments.next().map_or(Ok(200), |it| it.parse())?;
    let mut profiles = arguments.map(|it| it.parse()).collect::<Result<Vec<Profile>, _>>()?;
    if profiles.is_empty() {
        profiles = vec![Profile::Layered, Profile::Secap];
    }
    let program = std::env::var("SECAP_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_secap").into());

    // A list such as `0,2000`.
    let loads: Vec<u32> = match std::env::var("SECAP_LOADS") {
        Ok(list) => list.split(',').map(str::parse).collect::<Result<_, _>>()?,
        Err(_) => vec![0, relay::busy_load(target)],
    };

    let starts: usize = std::env::var("SECAP_STARTS").map_or(Ok(1), |it| it.parse())?;
    ensure!(starts > 0, "SECAP_STARTS must be 1 or more");

    let mut table = Table::new();
    let columns = ["Profile", "Link", "Load, frames/s", "Admitted"];
    table.load_style(presets::ASCII_MARKDOWN);
    table.set_header(columns.into_iter().chain(FIGURES.map(|(_, title)| title)));
    for profile in profiles {
        let main = loads.iter().map(|&load| MEDIA.map(|medium| Case { medium, load, trials }));
        let faster = [Medium::Private].into_iter().chain(DELAYS.map(Medium::UserSpace));
        let faster = faster.map(|medium| Case { medium, load: 0, trials: trials / 10 });
        let faster = faster.filter(|case| case.trials >= 10);
        let share = |case: Case| Case { trials: case.trials.div_ceil(starts), ..case };
        let cases: Vec<_> = main.flatten().chain(faster).map(share).collect();

        let mut outcomes = Vec::new();
        for _ in 0..starts {
            let plan = Plan::new(relay::topology(profile)?, target)?;
            relay::measure(Plan { secap: program.clone().into(), ..plan }, &cases, |outcome| {
                eprintln!("{}", row(&outcome).join(" | "));
                add(&mut outcomes, outcome);
            })?;
        }
        table.add_rows(outcomes.iter().map(row));
        match smallest_delay_caught(&outcomes) {
            Some(delay) => println!("{profile} caught every relay that added {delay} µs or more."),
            None => println!("{profile} admitted relays at the longest delay."),
        }
    }
    println!("\n{table}\nFigures are medians and ranges. A delay is added in each direction.");
    Ok(())
}

/// Counts an outcome with those of the same case from earlier starts.
fn add(outcomes: &mut Vec<Outcome>, new: Outcome) {
    let kind = |outcome: &Outcome| (outcome.case.medium, outcome.case.load);
    let Some(sum) = outcomes.iter_mut().find(|sum| kind(sum) == kind(&new)) else {
        return outcomes.push(new);
    };
    sum.case.trials += new.case.trials;
    sum.admitted += new.admitted;
    for (name, values) in new.figures {
        sum.figures.entry(name).or_default().extend(values);
    }
}

fn row(Outcome { profile, case, admitted, figures }: &Outcome) -> Vec<String> {
    let spread = |(name, _): (&str, &str)| figures.get(name).map(|it| median_and_range(it));
    let link = match case.medium {
        Medium::Cable => "cable".into(),
        Medium::InBand => "kernel relay, in band".into(),
        Medium::Private => "kernel relay, private cable".into(),
        Medium::UserSpace(micros) => format!("user-space relay, +{micros} µs"),
    };
    let admitted = format!("{admitted} of {}", case.trials);
    let cells = [profile.to_string(), link, case.load.to_string(), admitted];
    cells.into_iter().chain(FIGURES.map(|figure| spread(figure).unwrap_or_default())).collect()
}

/// The least added delay at which, as at every longer one, no relay was admitted.
fn smallest_delay_caught(outcomes: &[Outcome]) -> Option<u64> {
    let delayed = outcomes.iter().filter_map(|outcome| match outcome.case.medium {
        Medium::UserSpace(micros) => Some((micros, outcome.admitted)),
        _ => None,
    });
    let missed = delayed.clone().filter(|&(_, admitted)| admitted > 0).map(|it| it.0).max();
    delayed.map(|(micros, _)| micros).filter(|&micros| Some(micros) > missed).min()
}
