//! When a network counts as up.

use std::collections::BTreeSet;

use anyhow::{Result, bail};

use super::Network;
use crate::{
    config::PortId,
    control::api::{LinkState, Refusal, Request, Response, Status, SwitchState},
};

#[derive(Debug, thiserror::Error)]
pub enum Outstanding {
    /// Something that the controller says is wrong with a switch.
    #[error(transparent)]
    Problem(Refusal),
    #[error("{0}")]
    Progress(String),
}

fn status(network: &mut (impl Network + ?Sized)) -> Result<Status> {
    match network.request(Request::Status)? {
        Response::Status(status) => Ok(status),
        other => bail!("the controller answered a status request with {other:?}"),
    }
}

/// What is still to happen before the switches that `running` picks are ready and all `cables`
/// are verified.
pub fn outstanding(
    network: &mut (impl Network + ?Sized),
    running: impl Fn(&str) -> bool,
    cables: &[[PortId; 2]],
) -> Result<Option<Outstanding>> {
    let status = status(network)?;
    let mut switches = status.switches.into_iter().filter(|switch| running(switch.name.as_str()));
    if let Some(switch) = switches.find(|switch| switch.state != SwitchState::Ready) {
        let plain = || Outstanding::Progress(format!("{} is still {}", switch.name, switch.state));
        return Ok(Some(switch.problem.map_or_else(plain, Outstanding::Problem)));
    }
    let Response::Links(links) = network.request(Request::Links)? else {
        bail!("the controller did not answer with its links");
    };
    // A cable that waits for approval has come as far as it can by itself.
    let verified = links
        .iter()
        .filter(|link| link.state == LinkState::Verified || link.checks.contains_key("approval"));
    let verified: BTreeSet<_> =
        verified.flat_map(|link| [(&link.a, &link.b), (&link.b, &link.a)]).collect();
    if let Some([a, b]) = cables.iter().find(|[a, b]| !verified.contains(&(a, b))) {
        let seen = links.iter().find(|link| link.a == *a || link.b == *a);
        let state = seen.map_or("undiscovered", |link| link.state.as_str());
        return Ok(Some(Outstanding::Progress(format!(
            "the cable between {a} and {b} is {state}"
        ))));
    }
    // Asked again, because a link verified since the first answer has its entries still to come.
    let settled = self::status(network)?.settled;
    Ok((!settled).then(|| Outstanding::Progress("the controller is still writing".into())))
}
