//! What a switch says of itself over P4Runtime and gNMI.

use std::time::Duration;

use super::{Outcome, Report};
use crate::{
    config::{CPU_PORT, Config, SwitchConfig},
    control::api::{Refusal, SwitchState, SwitchView},
    daemon,
    p4rt::{self, Client, ErrorKind, Event, Standing},
    pipeline,
};

const PROBES: u32 = 4;
const PROBE_PATIENCE: Duration = Duration::from_millis(500);

/// `view` is what our running controller knows of it.
pub async fn examine(
    mut report: Report,
    config: &Config,
    switch: &SwitchConfig,
    view: Option<&SwitchView>,
) -> Report {
    let mut stage = "reachable";
    let checks = async {
        let target = daemon::target(config, switch);
        let client = Client::connect(&target).await?;
        let channel = if target.tls.is_some() { "TLS" } else { "plaintext" };
        report.add(stage, Outcome::Ok, format!("{}, {channel}", switch.address));

        stage = "device ID";
        let (cookie, primary) = (client.cookie().await?, client.primary_id().await?);
        report.add(stage, Outcome::Ok, switch.device_id);

        let ours = view.filter(|view| view.state != SwitchState::Disconnected);
        match (primary, ours) {
            (None, _) => report.add("primary", Outcome::Ok, "no controller has it"),
            (Some(_), Some(_)) => report.add("primary", Outcome::Ok, "our controller"),
            (Some(id), None) => report.advise(
                "primary",
                Outcome::Warning,
                format!("another controller, election ID {id:#x}"),
                "stop that one, or run this one with --standby",
            ),
        }
        match cookie {
            Some(pipeline::COOKIE) => report.add("pipeline", Outcome::Ok, "ours"),
            None => report.add("pipeline", Outcome::Ok, "none; `secap run` will load ours"),
            Some(other) => report.advise(
                "pipeline",
                Outcome::Warning,
                format!("another, with cookie {other:#x}"),
                "`secap run` will replace it, which clears its tables and registers",
            ),
        }

        stage = "CPU port";
        if let Some(view) = ours {
            match &view.problem {
                Some(problem) => report.add(stage, Outcome::Failed, problem),
                None if view.state == SwitchState::Ready => {
                    report.add(stage, Outcome::Ok, CPU_PORT)
                }
                None => report.add(stage, Outcome::Skipped, "our controller is still syncing"),
            };
        } else if primary.is_some() || cookie != Some(pipeline::COOKIE) {
            report.add(stage, Outcome::Skipped, "a probe needs our pipeline, and no other primary");
        } else if answers_registers(&client).await? {
            report.add(stage, Outcome::Ok, CPU_PORT);
        } else {
            report.advise(
                stage,
                Outcome::Failed,
                "it does not answer register reads",
                format!("start it with `--cpu-port {CPU_PORT}`"),
            );
        }

        stage = "ports";
        ports(&mut report, &client, switch).await
    };
    if let Err(p4rt::Error { kind, message, help }) = checks.await {
        let check = if kind == ErrorKind::WrongDevice { "device ID" } else { stage };
        let problem = Refusal { message: format!("{} {message}", switch.address), help };
        report.add(check, Outcome::Failed, problem);
    }
    report
}

/// Bids as little as will do, so that any controller can displace us.
async fn answers_registers(client: &Client) -> Result<bool, p4rt::Error> {
    let mut session = client.arbitrate(2).await?;
    if let Standing::Vacant { highest } = session.standing() {
        session = client.arbitrate(highest.saturating_add(1)).await?;
    }
    for _ in 0..PROBES {
        session.writer().send(pipeline::exchange(0, 0, &Default::default()));
        let reply = async {
            while !matches!(session.next().await?, Event::Packet(_)) {}
            Ok(true)
        };
        if let Ok(answered) = tokio::time::timeout(PROBE_PATIENCE, reply).await {
            return answered;
        }
    }
    Ok(false)
}

async fn ports(
    report: &mut Report,
    client: &Client,
    switch: &SwitchConfig,
) -> Result<(), p4rt::Error> {
    let named = switch.ports.len();
    let Some(watch) = client.ports().await? else {
        match named {
            0 => report.advise(
                "ports",
                Outcome::Failed,
                "none are named, and it has no gNMI to tell them",
                "name them in the configuration, as in `ports: 1-48`",
            ),
            _ => report.add("ports", Outcome::Ok, format!("{named} named; no gNMI")),
        }
        return Ok(());
    };
    let found = watch.current();
    let up = found.iter().filter(|status| status.up).count();
    report.add("ports", Outcome::Ok, format!("{} by gNMI, {up} up", found.len()));
    let absent = switch.ports.iter().filter(|&&n| found.iter().all(|one| one.port != u32::from(n)));
    if let absent @ [_, ..] = &absent.collect::<Vec<_>>()[..] {
        report.advise(
            "ports",
            Outcome::Warning,
            format!("it does not have the named ports {absent:?}"),
            "remove them from `ports`, or leave `ports` out",
        );
    }
    Ok(())
}
