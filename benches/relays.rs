//! How often the link checks admit relays and refuse cables, idle and under load.
//!
//! `cargo bench --bench relays -- [TARGET [PROFILE [TRIALS]]]`, with iproute2 installed.

use anyhow::Result;
use secap::{
    lab::relay::{self, Case, Medium},
    testbed::Plan,
};

const MEDIA: [Medium; 3] = [Medium::Cable, Medium::InBand, Medium::UserSpace(1000)];

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let mut next = |default: &str| arguments.next().unwrap_or_else(|| default.into());
    let (target, profile) = (next("embedded").parse()?, next("layered").parse()?);
    let trials = next("200").parse()?;
    let plan = Plan::new(relay::topology(profile)?, target)?;
    let plan = Plan { secap: env!("CARGO_BIN_EXE_secap").into(), ..plan };

    let cases = [false, true].map(|loaded| MEDIA.map(|medium| Case { medium, loaded, trials }));
    relay::measure(plan, cases.as_flattened(), |outcome| {
        let Case { medium, loaded, .. } = outcome.case;
        let load = if loaded { "loaded" } else { "idle" };
        println!("{medium:?}, {load}: {} of {trials} admitted", outcome.admitted);
        for (name, mut values) in outcome.figures {
            values.sort_by(f64::total_cmp);
            let [least, median, most] =
                [0, values.len() / 2, values.len() - 1].map(|at| values[at]);
            println!("    {name:<32} least {least}, median {median}, most {most}");
        }
    })
}
