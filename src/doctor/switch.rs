//! What a switch says of itself over P4Runtime and gNMI.

use std::time::{Duration, SystemTime};

use super::{Outcome, Report};
use crate::{
    config::{CPU_PORT, Config, SwitchConfig},
    control::api::{Refusal, SwitchState, SwitchView},
    daemon::{
        self,
        bid::{Bidder, Ticket, doctors_bid, other_client, term_at},
        port_lists::{PortLists, is_shortfall},
    },
    p4rt::{self, Client, ErrorKind, Event, Standing, Target, Tls},
    pipeline,
};

const PROBES: u32 = 4;
const PROBE_PATIENCE: Duration = Duration::from_millis(500);

/// `view` is what our running controller knows of it. Also returns the interfaces that gNMI lists.
pub async fn examine(
    mut report: Report,
    config: &Config,
    switch: &SwitchConfig,
    view: Option<&SwitchView>,
) -> (Report, Vec<String>) {
    let mut stage = "reachable";
    let checks = async {
        let target = daemon::target(config, switch);
        let client = Client::connect(&target).await?;
        let channel = if target.tls.is_some() { "TLS" } else { "plaintext" };
        report.add(stage, Outcome::Ok, format!("{}, {channel}", switch.address));
        client_certificates(&mut report, &target).await;

        stage = "device ID";
        let cookie = client.cookie().await?;
        stage = "primary";
        let (primary, highest) = match client.onlookers_standing().await? {
            Standing::Backup { primary } if Bidder::of(primary) != Bidder::Doctor => {
                (Some(primary), primary)
            }
            Standing::Backup { primary: highest } | Standing::Vacant { highest } => (None, highest),
            Standing::Primary => (None, 0),
        };
        report.add("device ID", Outcome::Ok, switch.device_id);

        let ours = view.filter(|view| view.state != SwitchState::Disconnected);
        match (primary, ours) {
            (None, _) => report.add("primary", Outcome::Ok, "no controller has it"),
            (Some(_), Some(_)) => report.add("primary", Outcome::Ok, "our controller"),
            (Some(id), None) => other_primary(&mut report, id),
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
            match view.problem.as_ref().filter(|problem| !is_shortfall(problem)) {
                Some(problem) => report.add(stage, Outcome::Failed, problem),
                None if view.state == SwitchState::Ready => {
                    report.add(stage, Outcome::Ok, CPU_PORT)
                }
                None => report.add(stage, Outcome::Skipped, "our controller is still syncing"),
            };
        } else if primary.is_some() || cookie != Some(pipeline::COOKIE) {
            report.add(stage, Outcome::Skipped, "a probe needs our pipeline, and no other primary");
        } else {
            probe_cpu_port(&mut report, &client, highest).await?;
        }

        stage = "ports";
        ports(&mut report, &client, switch).await
    };
    let interfaces = checks.await.unwrap_or_else(|p4rt::Error { kind, message, help }| {
        let check = if kind == ErrorKind::WrongDevice { "device ID" } else { stage };
        let problem = Refusal { message: format!("{} {message}", switch.address), help };
        report.add(check, Outcome::Failed, problem);
        Vec::new()
    });
    (report, interfaces)
}

/// TLS keeps others out only if the switch asks each client for a certificate.
async fn client_certificates(report: &mut Report, target: &Target) {
    const CHECK: &str = "client certificates";
    let Some(tls) = target.tls.clone() else { return };
    let tls = Some(Tls { certificate: None, key: None, ..tls });
    match Client::connect(&Target { tls, ..target.clone() }).await {
        Ok(_) => report.advise(
            CHECK,
            Outcome::Warning,
            "it admits a client that has none, so whoever reaches it can rewrite it",
            "have it require them; Stratum cannot, so let only the controller reach its port",
        ),
        Err(error) if error.kind == ErrorKind::Tls => report.add(CHECK, Outcome::Ok, "required"),
        Err(error) => report.add(CHECK, Outcome::Skipped, format!("it {error}")),
    }
}

fn other_primary(report: &mut Report, id: u128) {
    let (holder, help) = match Bidder::of(id) {
        Bidder::Other if Ticket::of(id).term < term_at(SystemTime::now()) => {
            (other_client(id), "close that client, or `secap run` will take the switch from it")
        }
        Bidder::Other => {
            (other_client(id), "close that client; `secap run` leaves the switch to so high a bid")
        }
        _ => (
            format!("another controller, election ID {id:#x}"),
            "stop that one, or run this one with --standby",
        ),
    };
    report.advise("primary", Outcome::Warning, holder, help);
}

/// Takes the vacant seat with as low a bid as will do, so that any controller can displace us.
async fn probe_cpu_port(
    report: &mut Report,
    client: &Client,
    highest: u128,
) -> Result<(), p4rt::Error> {
    const CHECK: &str = "CPU port";
    let mut session = client.arbitrate_in_turn(doctors_bid(highest)).await?;
    for _ in 0..PROBES {
        let Some(session) = session.as_mut().filter(|it| it.standing() == Standing::Primary) else {
            break;
        };
        session.writer().send(pipeline::exchange(0, 0, &Default::default()));
        if let Ok(event) = tokio::time::timeout(PROBE_PATIENCE, session.next()).await
            && let Event::Packet(_) = event?
        {
            report.add(CHECK, Outcome::Ok, CPU_PORT);
            return Ok(());
        }
    }
    match session.map(|session| session.standing()) {
        Some(Standing::Primary) => report.advise(
            CHECK,
            Outcome::Failed,
            "it does not answer register reads",
            format!("start it with `--cpu-port {CPU_PORT}` (on Stratum, `-cpu_port={CPU_PORT}`)"),
        ),
        _ => report.add(CHECK, Outcome::Skipped, "another client had the switch meanwhile"),
    }
    Ok(())
}

async fn ports(
    report: &mut Report,
    client: &Client,
    switch: &SwitchConfig,
) -> Result<Vec<String>, p4rt::Error> {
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
        return Ok(Vec::new());
    };
    let found = watch.current();
    if !found.is_empty() {
        let up = found.iter().filter(|status| status.up).count();
        report.add("ports", Outcome::Ok, format!("{} by gNMI, {up} up", found.len()));
    }
    let lists = PortLists {
        named: switch.ports.iter().copied().collect(),
        listed: Some(found.iter().filter_map(|status| status.port.try_into().ok()).collect()),
    };
    if let Some(shortfall) = lists.shortfall() {
        report.add("ports", Outcome::Warning, format_args!("it {shortfall}"));
    }
    Ok(found.into_iter().map(|status| status.name).collect())
}
