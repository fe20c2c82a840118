//! Host migration, after TopoGuard: an address moves only if its old port has gone down and its
//! host no longer answers there. A move is undone if the host turns up at the old port after all.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, mem,
    time::{Duration, SystemTime},
};

use super::{
    Bindings, Change, Grounds, Ip, Mac, Timer,
    policy::Conflict,
    probing::{PROBES, probe_gap},
};
use crate::{
    config::{Mode, PortId},
    control::{
        api::{Role, Severity},
        net::Net,
    },
};

/// How long after a move it can be undone.
const PROBATION: Duration = Duration::from_secs(30);
/// The claims that one port may have open. Each has another port's host probed.
const MOST_CLAIMS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claimed {
    Mac(Mac),
    Ip(Ip),
}

impl fmt::Display for Claimed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac(mac) => mac.fmt(out),
            Self::Ip(ip) => ip.fmt(out),
        }
    }
}

#[derive(Default)]
pub struct Moves {
    claims: BTreeMap<Claimed, Claim>,
    /// The port whose last claim to a MAC was taken for an echo.
    echoes: BTreeMap<Mac, PortId>,
    /// Where each host that has just moved came from, and until when the move can be undone.
    probation: BTreeMap<Mac, (PortId, SystemTime)>,
    /// Ports that have gone down, or may have, since their hosts last answered.
    bounced: BTreeSet<PortId>,
}

/// A port's wish for an address that another port holds.
#[derive(Clone)]
struct Claim {
    holder: PortId,
    claimant: PortId,
    /// The IP address that the claimant used.
    ip: Option<Ip>,
    /// The host had an address to be probed at when the claim was made.
    had_address: bool,
    probes: u32,
    /// The holder's host has answered.
    defended: bool,
    /// A new cable can loop a host's own broadcast back, which looks like a move. The host's
    /// answering at the claimant's port shows that it is none, and so does a second claim.
    may_be_echo: bool,
}

impl Moves {
    /// A MAC's binding has left its port, so what was known of it there is void.
    pub fn forget(&mut self, mac: Mac) {
        self.echoes.remove(&mac);
        self.probation.remove(&mac);
    }

    /// A host has shown itself at the port.
    pub fn note_present(&mut self, id: &PortId) {
        self.bounced.remove(id);
    }

    pub fn has_bounced(&self, id: &PortId) -> bool {
        self.bounced.contains(id)
    }

    /// The port that the address has only just left, if any.
    fn moved_from(&self, net: &Net, claimed: Claimed) -> Option<&PortId> {
        let Claimed::Mac(mac) = claimed else { return None };
        let (from, _) = self.probation.get(&mac).filter(|(_, until)| net.env.now < *until)?;
        Some(from)
    }

    fn is_return(&self, net: &Net, claimed: Claimed, id: &PortId) -> bool {
        self.moved_from(net, claimed) == Some(id)
    }
}

pub fn can_ask(net: &Net, holder: &PortId) -> bool {
    net.fabric.is_ready(&holder.switch) && net.role(holder) == Role::Edge
}

impl Bindings {
    pub fn claim_mac(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Option<Ip>) {
        self.open_claim(net, id, Claimed::Mac(mac), ip);
    }

    pub fn claim_ip(&mut self, net: &mut Net, id: &PortId, ip: Ip) {
        self.open_claim(net, id, Claimed::Ip(ip), Some(ip));
    }

    pub(super) fn open_claim(
        &mut self,
        net: &mut Net,
        id: &PortId,
        claimed: Claimed,
        ip: Option<Ip>,
    ) {
        // Other hosts' floods are also what a new cable brings.
        net.ports.suspect_cable(id);
        let Some(holder) = self.holder(claimed).filter(|&holder| holder != id).cloned() else {
            return;
        };
        // An attacker's claim must not crowd out the host's return to its own port.
        let is_return = self.moves.is_return(net, claimed, id);
        let claims = &self.moves.claims;
        if claims.get(&claimed).is_some_and(|claim| claim.claimant == *id || !is_return)
            || claims.values().filter(|claim| claim.claimant == *id).count() >= MOST_CLAIMS
        {
            return;
        }
        let ips = self.claimed_ips(claimed);
        let may_be_echo = matches!(claimed, Claimed::Mac(mac) if self.moves.echoes.get(&mac) != Some(id))
            && !is_return
            && ip.is_some_and(|ip| ips.contains(&ip));
        let (claimant, had_address) = (id.clone(), !ips.is_empty());
        let claim =
            Claim { holder, claimant, ip, had_address, probes: 0, defended: false, may_be_echo };
        self.moves.claims.insert(claimed, claim);
        self.pursue_claim(net, claimed);
    }

    pub(super) fn holder(&self, claimed: Claimed) -> Option<&PortId> {
        match claimed {
            Claimed::Mac(mac) => Some(&self.table.station(mac)?.port),
            Claimed::Ip(ip) => Some(&self.table.address(ip)?.port),
        }
    }

    fn claimed_ips(&self, claimed: Claimed) -> Vec<Ip> {
        match claimed {
            Claimed::Mac(mac) => self.table.ips_of(mac),
            Claimed::Ip(ip) => vec![ip],
        }
    }

    /// Sends a claim's next probes, or settles it.
    pub(super) fn pursue_claim(&mut self, net: &mut Net, claimed: Claimed) {
        let Some(claim) = self.moves.claims.get(&claimed).cloned() else { return };
        let is_down = net.ports.is_up(&claim.holder) == Some(false);
        // A probe that could not be sent must not count as unanswered.
        let is_clear = if is_down { !claim.may_be_echo } else { !can_ask(net, &claim.holder) };
        if is_clear || claim.probes == PROBES {
            return self.settle_claim(net, claimed);
        }
        let asks_holder = !is_down && !claim.defended;
        if !asks_holder
            || claim.probes == 0
            || net.fabric.confirm_listening(&mut net.env, &claim.holder)
        {
            self.moves.claims.entry(claimed).and_modify(|claim| claim.probes += 1);
            // A few are enough, and their answers fit the port's meter.
            for ip in self.claimed_ips(claimed).into_iter().take(3).filter(|_| asks_holder) {
                self.send_probe(net, ip, &claim.holder);
            }
            if let Some(ip) = claim.ip.filter(|_| claim.may_be_echo && (is_down || asks_holder)) {
                self.send_probe(net, ip, &claim.claimant);
            }
        }
        self.timers.set(Timer::Claim(claimed), net.env.after(probe_gap(net)));
    }

    /// A host has answered a probe at this port.
    pub(super) fn note_answer(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Ip) {
        for claimed in [Claimed::Mac(mac), Claimed::Ip(ip)] {
            let Some(claim) = self.moves.claims.get_mut(&claimed) else { continue };
            claim.defended |= claim.holder == *id;
            if claim.claimant == *id && mem::take(&mut claim.may_be_echo) {
                self.pursue_claim(net, claimed);
            }
        }
        if self.moves.is_return(net, Claimed::Mac(mac), id) {
            self.claim_mac(net, id, mac, Some(ip));
        }
    }

    /// Asks for the hosts that have only just left the port.
    pub fn port_came_up(&mut self, net: &mut Net, id: &PortId) {
        let moved = self.moves.probation.keys();
        let left = moved.filter(|&&mac| self.moves.is_return(net, Claimed::Mac(mac), id));
        for ip in left.flat_map(|&mac| self.table.ips_of(mac)).collect::<Vec<_>>() {
            self.send_probe(net, ip, id);
        }
    }

    pub fn port_went_down(&mut self, net: &mut Net, id: &PortId) {
        self.moves.bounced.insert(id.clone());
        let waiting = self.moves.claims.iter().filter(|(_, claim)| claim.holder == *id);
        for claimed in waiting.map(|(claimed, _)| *claimed).collect::<Vec<_>>() {
            self.pursue_claim(net, claimed);
        }
    }

    /// We may miss the port's going down, so only a probe can tell whether its host has left.
    pub fn port_went_unseen(&mut self, id: &PortId) {
        if !self.table.macs_at(id).is_empty() {
            self.moves.bounced.insert(id.clone());
        }
    }

    fn settle_claim(&mut self, net: &mut Net, claimed: Claimed) {
        self.timers.cancel(&Timer::Claim(claimed));
        let Some(claim) = self.moves.claims.remove(&claimed) else { return };
        let Claim { holder, claimant, .. } = &claim;
        if self.holder(claimed) != Some(holder) || net.role(claimant) != Role::Edge {
            return;
        }
        let refuse = |net: &mut Net, why: &dyn fmt::Display| {
            let message = format!("claims {claimed}, which stays at {holder}: {why}");
            net.env.tell(Severity::Alert, "move_refused", claimant, message);
        };
        let is_return = self.moves.is_return(net, claimed, claimant);
        if let Some(doubt) = self.doubt_of_leaving(net, claimed, &claim).filter(|_| !is_return) {
            return refuse(net, &doubt);
        }
        let change = match claimed {
            Claimed::Mac(mac) if claim.may_be_echo => {
                self.moves.echoes.insert(mac, claimant.clone());
                return;
            }
            Claimed::Mac(mac) => Change::Move { mac, seen: claim.ip },
            Claimed::Ip(ip) => Change::LoseIp(ip),
        };
        let grounds = if is_return { Grounds::Returned } else { Grounds::Departed };
        match self.decide(net, claimant, grounds, vec![change]) {
            Ok(()) => {}
            Err(Conflict::Churn) => return,
            Err(conflict) => return refuse(net, &conflict),
        }
        if is_return && claim.defended {
            let message = format!("{claimed} answers both here and at {claimant}; moved it back");
            net.env.tell(Severity::Alert, "move_undone", holder, message);
        } else {
            let message = format!("{claimed} has left {holder} for {claimant}");
            net.env.tell(Severity::Info, "host_moved", claimant, message);
        }
        if let Claimed::Mac(mac) = claimed
            && !is_return
            && self.table.station(mac).is_some()
        {
            self.moves.probation.insert(mac, (holder.clone(), net.env.after(PROBATION)));
        }
    }

    /// Why the host is not taken to have left the holder's port, if it is not.
    fn doubt_of_leaving(&self, net: &Net, claimed: Claimed, claim: &Claim) -> Option<&'static str> {
        let up = net.ports.is_up(&claim.holder);
        // A guest can leave a multi-host port without the port going down.
        let must_bounce = up.is_some()
            && net.mode(&claim.holder) != Mode::MultiHost
            // Whoever has only just taken it may have raced the host to it.
            && self.moves.moved_from(net, claimed).is_none();
        let was_asked = claim.had_address && !self.claimed_ips(claimed).is_empty();
        let has_lapsed = match claimed {
            Claimed::Mac(mac) => self.table.station(mac).is_some_and(|station| station.lapsed),
            Claimed::Ip(_) => false,
        };
        if up == Some(false) {
            None
        } else if claim.defended {
            Some("its host still answers there")
        } else if must_bounce && !self.moves.bounced.contains(&claim.holder) {
            Some("that port never went down")
        } else if !can_ask(net, &claim.holder) || !(was_asked || has_lapsed) {
            Some("its host cannot be asked whether it has left; `secap unlock` frees it")
        } else {
            None
        }
    }
}
