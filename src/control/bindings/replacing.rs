//! Locks that follow an honest host. An open port's lock gives way to the address that the port
//! now asks for, but only if its holder fails its probes and that address is free. The lock is
//! merely emptied, and the switch learns the next in the usual way. The port keeps its history.

use super::{
    Bindings, Change, Grounds, Ip, Mac, Timer,
    moves::{Claimed, can_ask},
    probing::{PROBES, probe_gap},
};
use crate::{
    config::{Mode, PortId, Profile, Replace},
    control::{api::Severity, net::Net},
};

#[derive(Clone)]
pub struct Replacement {
    old: Claimed,
    new: Claimed,
    /// The IP address that the port used with the new one.
    seen: Option<Ip>,
    /// The addresses at which the old one is asked after.
    asked: Vec<Ip>,
    probes: u32,
    /// The new one was another port's, and has been claimed from it.
    has_claimed: bool,
}

fn allows(net: &Net, id: &PortId, what: Replace) -> bool {
    // The SECAP paper's locks are permanent.
    let usual = if net.env.defences.profile == Profile::Layered {
        Replace::Address
    } else {
        Replace::Never
    };
    net.env.edge.replace.unwrap_or(usual) >= what && net.mode(id) == Mode::Open
}

impl Bindings {
    /// The port's own host has sent from an IPv4 address that is not its lock.
    pub fn ask_to_replace_address(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Ip) {
        let lock = self.locked_ips(net, id).into_iter().find(|old| old.is_ipv4() && *old != ip);
        if let Some(old) = lock.filter(|_| ip.is_ipv4() && !self.table.is_reserved_ip(ip))
            && self.table.station_at(id).is_some_and(|lock| *lock == *mac)
            && allows(net, id, Replace::Address)
        {
            self.begin_replacement(
                net,
                id,
                [Claimed::Ip(old), Claimed::Ip(ip)],
                Some(ip),
                vec![old],
            );
        }
    }

    /// The port has sent from a MAC that is not its lock.
    pub fn ask_to_replace_host(&mut self, net: &mut Net, id: &PortId, mac: Mac, ip: Option<Ip>) {
        let old =
            self.table.station_at(id).filter(|&old| old != mac && allows(net, id, Replace::Host));
        let Some(old) = old.filter(|_| !self.table.is_reserved_mac(mac)) else { return };
        let asked: Vec<_> = self.table.ips_of(old).into_iter().take(3).collect();
        // A host with no address cannot be asked, so there must be some other sign of its leaving.
        let has_lapsed = self.table.station(old).is_some_and(|station| station.lapsed);
        if !asked.is_empty() || has_lapsed || self.moves.has_bounced(id) {
            self.begin_replacement(net, id, [Claimed::Mac(old), Claimed::Mac(mac)], ip, asked);
        }
    }

    fn begin_replacement(
        &mut self,
        net: &mut Net,
        id: &PortId,
        [old, new]: [Claimed; 2],
        seen: Option<Ip>,
        asked: Vec<Ip>,
    ) {
        if !self.replacements.contains_key(id) {
            let replacement = Replacement { old, new, seen, asked, probes: 0, has_claimed: false };
            self.replacements.insert(id.clone(), replacement);
            self.pursue_replacement(net, id);
        }
    }

    /// The lock's holder has answered at this address.
    pub(super) fn cancel_replacement(&mut self, id: &PortId, ip: Ip) {
        if self.replacements.get(id).is_some_and(|replacement| replacement.asked.contains(&ip)) {
            self.replacements.remove(id);
        }
    }

    /// Sends a replacement's next probes, or settles it.
    pub(super) fn pursue_replacement(&mut self, net: &mut Net, id: &PortId) {
        let Some(mut it) = self.replacements.remove(id) else { return };
        // A port that is down cannot be asked, and has no use for another lock either.
        if self.holder(it.old) != Some(id)
            || !can_ask(net, id)
            || net.ports.is_up(id) == Some(false)
        {
            return;
        }
        let mut wait = probe_gap(net);
        if it.probes > 0 && !net.fabric.confirm_listening(&mut net.env, id) {
            // The switch has stalled, and that is no silence.
        } else if it.probes < PROBES {
            it.probes += 1;
            it.asked.iter().for_each(|&ip| self.send_probe(net, ip, id));
        } else if self.holder(it.new).is_none() {
            return self.replace(net, id, &it);
        } else if it.has_claimed {
            return;
        } else {
            // Two people may have traded desks. The usual rules of a move say whether it is free.
            self.open_claim(net, id, it.new, it.seen);
            (it.has_claimed, wait) = (true, wait * (PROBES + 2));
        }
        self.replacements.insert(id.clone(), it);
        self.timers.set(Timer::Replacement(id.clone()), net.env.after(wait));
    }

    fn replace(&mut self, net: &mut Net, id: &PortId, Replacement { old, new, .. }: &Replacement) {
        let loss = match *old {
            Claimed::Mac(mac) => Change::LoseMac(mac),
            Claimed::Ip(ip) => Change::LoseIp(ip),
        };
        if self.decide_one(net, id, Grounds::Replaced, loss) {
            let message = format!("{old} no longer answers, and gives way to {new}");
            net.env.tell(Severity::Info, "lock_replaced", id, message);
        }
    }
}
