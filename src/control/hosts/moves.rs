//! Host migration, after TopoGuard: an address moves only if its old port has gone down and its
//! host no longer answers there. A move is undone if the host turns up at the old port after all.

use std::{net::IpAddr, time::Duration};

use super::{Address, Source, Station, probing::PROBES};
use crate::{
    config::{Mode, PortId},
    control::{
        Controller,
        api::{Role, Severity},
        timers::Timer,
    },
    wire::MacAddr,
};

/// How long after a move it can be undone.
const PROBATION: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claimed {
    Mac(MacAddr),
    Ip(IpAddr),
}

impl std::fmt::Display for Claimed {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Mac(mac) => mac.fmt(out),
            Self::Ip(ip) => ip.fmt(out),
        }
    }
}

/// A port's wish for an address that another port holds.
#[derive(Clone)]
pub struct Claim {
    holder: PortId,
    claimant: PortId,
    /// The IP address that the claimant used.
    ip: Option<IpAddr>,
    /// The host had an address to be probed at when the claim was made.
    had_address: bool,
    probes: u32,
    /// The holder's host has answered.
    defended: bool,
    /// The claim may be no more than the host's last flood, which a new cable has brought back.
    /// The host answering at the claimant's port shows otherwise, and so does a second claim.
    may_be_echo: bool,
}

impl Controller {
    pub(in crate::control) fn claim_mac(&mut self, id: &PortId, mac: MacAddr, ip: Option<IpAddr>) {
        let holder = self.hosts.station(mac).map(|station| station.port.clone());
        self.claim(id, Claimed::Mac(mac), holder, ip);
    }

    pub(in crate::control) fn claim_ip(&mut self, id: &PortId, ip: IpAddr) {
        let holder = self.hosts.address(ip).map(|address| address.port.clone());
        self.claim(id, Claimed::Ip(ip), holder, Some(ip));
    }

    fn claim(&mut self, id: &PortId, claimed: Claimed, holder: Option<PortId>, ip: Option<IpAddr>) {
        // Other hosts' floods are also what a new cable brings.
        self.hello_now(id);
        let Some(holder) = holder.filter(|holder| holder != id) else { return };
        // An attacker's claim must not crowd out the host's return to its own port.
        let pending = self.hosts.claims.get(&claimed);
        if pending.is_some_and(|claim| claim.claimant == *id || !self.is_return(claimed, id)) {
            return;
        }
        let may_be_echo = match claimed {
            Claimed::Mac(mac) if !self.is_return(claimed, id) => {
                self.hosts.echoes.get(&mac) != Some(id)
                    && ip.is_some_and(|ip| self.hosts.ips_of(mac).contains(&ip))
            }
            _ => false,
        };
        let (claimant, had_address) = (id.clone(), !self.claimed_ips(claimed).is_empty());
        let claim =
            Claim { holder, claimant, ip, had_address, probes: 0, defended: false, may_be_echo };
        self.hosts.claims.insert(claimed, claim);
        self.claim_due(claimed);
    }

    fn claimed_ips(&self, claimed: Claimed) -> Vec<IpAddr> {
        match claimed {
            Claimed::Mac(mac) => self.hosts.ips_of(mac),
            Claimed::Ip(ip) => vec![ip],
        }
    }

    /// The port that the address has only just left, if any.
    fn moved_from(&self, claimed: Claimed) -> Option<&PortId> {
        let Claimed::Mac(mac) = claimed else { return None };
        let (from, _) = self.hosts.probation.get(&mac).filter(|(_, until)| self.now < *until)?;
        Some(from)
    }

    fn is_return(&self, claimed: Claimed, id: &PortId) -> bool {
        self.moved_from(claimed) == Some(id)
    }

    pub(in crate::control) fn claim_due(&mut self, claimed: Claimed) {
        let Some(claim) = self.hosts.claims.get(&claimed).cloned() else { return };
        let is_down = self.is_down(&claim.holder);
        // A probe that could not be sent must not count as unanswered.
        let is_clear = if is_down { !claim.may_be_echo } else { !self.can_ask(&claim.holder) };
        if is_clear || claim.probes == PROBES {
            return self.decide(claimed);
        }
        let asks_holder = !is_down && !claim.defended;
        if !asks_holder || claim.probes == 0 || self.is_listening(&claim.holder) {
            self.hosts.claims.entry(claimed).and_modify(|claim| claim.probes += 1);
            // IPv4 sorts first. A few are enough, and their answers fit the port's meter.
            for ip in self.claimed_ips(claimed).into_iter().take(3).filter(|_| asks_holder) {
                self.probe(ip, None);
            }
            if let Some(ip) = claim.ip.filter(|_| claim.may_be_echo && (is_down || asks_holder)) {
                self.probe(ip, Some(&claim.claimant));
            }
        }
        self.set_timer(Timer::Claim(claimed), self.probe_gap());
    }

    fn is_down(&self, id: &PortId) -> bool {
        self.ports.get(id).is_some_and(|port| port.up == Some(false))
    }

    fn can_ask(&self, holder: &PortId) -> bool {
        self.is_ready(&holder.switch) && self.role(holder) == Role::Edge
    }

    /// Whether the lack of an answer means that the host has left.
    fn silence_counts(&self, claimed: Claimed, claim: &Claim) -> bool {
        let was_asked = claim.had_address && !self.claimed_ips(claimed).is_empty();
        let has_lapsed = match claimed {
            Claimed::Mac(mac) => self.hosts.station(mac).is_some_and(|station| station.lapsed),
            Claimed::Ip(_) => false,
        };
        self.can_ask(&claim.holder) && (was_asked || has_lapsed)
    }

    /// A host has answered a probe.
    pub(super) fn defend(&mut self, id: &PortId, mac: MacAddr, ip: IpAddr) {
        for claimed in [Claimed::Mac(mac), Claimed::Ip(ip)] {
            let Some(claim) = self.hosts.claims.get_mut(&claimed) else { continue };
            claim.defended |= claim.holder == *id;
            if claim.claimant == *id && std::mem::take(&mut claim.may_be_echo) {
                self.claim_due(claimed);
            }
        }
        if self.is_return(Claimed::Mac(mac), id) {
            self.claim_mac(id, mac, Some(ip));
        }
    }

    pub(in crate::control) fn host_port_status(&mut self, id: &PortId, up: bool) {
        if up {
            let left =
                self.hosts.probation.keys().filter(|&&mac| self.is_return(Claimed::Mac(mac), id));
            for ip in left.flat_map(|&mac| self.hosts.ips_of(mac)).collect::<Vec<_>>() {
                self.probe(ip, Some(id));
            }
            return;
        }
        if let Some(port) = self.ports.get_mut(id) {
            port.bounced = true;
        }
        let waiting = self.hosts.claims.iter().filter(|(_, claim)| claim.holder == *id);
        for claimed in waiting.map(|(claimed, _)| *claimed).collect::<Vec<_>>() {
            self.claim_due(claimed);
        }
    }

    fn decide(&mut self, claimed: Claimed) {
        self.timers.cancel(&Timer::Claim(claimed));
        let Some(claim) = self.hosts.claims.remove(&claimed) else { return };
        let Claim { holder, claimant, .. } = &claim;
        let binding = match claimed {
            Claimed::Mac(mac) => self.hosts.station(mac).map(|at| (&at.port, at.source)),
            Claimed::Ip(ip) => self.hosts.address(ip).map(|at| (&at.port, at.source)),
        };
        let Some((_, source)) = binding.filter(|(port, _)| *port == holder) else { return };
        if self.role(claimant) != Role::Edge {
            return;
        }

        let returned = self.is_return(claimed, claimant);
        if let Some(objection) = self.objection(claimed, &claim, source).filter(|_| !returned) {
            let message = format!("claims {claimed}, which stays at {holder}: {objection}");
            return self.tell_once(Severity::Alert, "move_refused", claimant, message);
        }
        if let (Claimed::Mac(mac), true) = (claimed, claim.may_be_echo) {
            self.hosts.echoes.insert(mac, claimant.clone());
            return;
        }
        if returned && claim.defended {
            let message = format!("{claimed} answers both here and at {claimant}; moved it back");
            self.tell(Severity::Alert, "move_undone", holder, message);
        } else {
            let message = format!("{claimed} has left {holder} for {claimant}");
            self.tell(Severity::Info, "host_moved", claimant, message);
        }
        match claimed {
            Claimed::Ip(ip) => {
                let mac = self.hosts.address(ip).and_then(|address| address.mac);
                self.hosts.put_address(ip, None);
                mac.into_iter().for_each(|mac| self.hosts.lapse(mac));
            }
            Claimed::Mac(mac) => {
                self.relocate(mac, claimant, claim.ip);
                self.hosts.probation.remove(&mac);
                if !returned && self.hosts.station(mac).is_some() {
                    self.hosts.probation.insert(mac, (holder.clone(), self.after(PROBATION)));
                }
            }
        }
    }

    fn objection(&self, claimed: Claimed, claim: &Claim, source: Source) -> Option<&'static str> {
        let port = self.ports.get(&claim.holder)?;
        // A guest can leave a multi-host port without the port going down.
        let must_bounce = port.up.is_some()
            && self.mode(&claim.holder) != Mode::MultiHost
            // Whoever has only just taken it may have raced the host to it.
            && self.moved_from(claimed).is_none();
        if source.is_static() {
            Some("only an operator can move a static binding")
        } else if port.up == Some(false) {
            None
        } else if claim.defended {
            Some("its host still answers there")
        } else if must_bounce && !port.bounced {
            Some("that port never went down")
        } else if !self.silence_counts(claimed, claim) {
            Some("its host cannot be asked whether it has left; `secap unlock` frees it")
        } else {
            None
        }
    }

    /// Moves a station with its addresses; or frees them, if the new port may not simply have them.
    pub(super) fn relocate(&mut self, mac: MacAddr, to: &PortId, seen: Option<IpAddr>) {
        let Some(station) = self.hosts.station(mac).cloned() else { return };
        let secure = self.mode(to) == Mode::Secure && self.defences.locks_ports();
        let carries = |source| !secure || source == Source::Dhcp;
        if self.has_room(to).is_err() || !carries(station.source) {
            return self.hosts.remove_station(mac);
        }
        for ip in self.hosts.ips_of(mac) {
            let Some(address) = self.hosts.address(ip).cloned() else { continue };
            let renumbered = address.source == Source::Learned
                && ip.is_ipv4()
                && seen.is_some_and(|seen| seen.is_ipv4() && seen != ip);
            let moved = Address { port: to.clone(), ..address };
            let kept = carries(moved.source) && !renumbered;
            self.hosts.put_address(ip, kept.then_some(moved));
        }
        self.hosts.put_station(mac, Some(Station { port: to.clone(), ..station }));
    }
}
