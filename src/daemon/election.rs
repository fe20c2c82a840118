//! Whether this controller is the primary, judged from P4Runtime's arbitration on every switch.
//!
//! Each switch elects for itself, so without one rule for all of them a pair of controllers could
//! split a network. A primary bids its term, which is the time it took over. A standby bids term 0,
//! which cannot unseat a primary, and takes over when no switch has one.
//! A client that is not SECAP decides nothing: it has a switch only while its bid is the higher.
//!
//! With etcd, that appoints the primary and gives it its term. The switches can then only dismiss it.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use super::bid::{Bidder, Ticket, term_at};
use crate::{config::SwitchName, p4rt::Standing};

/// Longer than a primary takes to return to a restarted switch.
const GRACE: Duration = Duration::from_millis(1500);

/// etcd's terms only rise, so one that followed a higher bid than this would soon run out.
const HIGHEST_FOLLOWED: u64 = u64::MAX / 2;

pub struct Election {
    ticket: Ticket,
    is_by_appointment: bool,
    /// A controller started as primary outbids a rival once, in case its clock is behind.
    may_outbid: bool,
    highest_term: u64,
    /// For each switch that a standby watches: whether a rival is its primary.
    held: BTreeMap<SwitchName, bool>,
    vacant_since: Option<SystemTime>,
}

impl Election {
    pub fn new(standby: bool, now: SystemTime) -> Self {
        let mut election = Self {
            ticket: Ticket::new_standby(),
            is_by_appointment: false,
            may_outbid: !standby,
            highest_term: 0,
            held: BTreeMap::new(),
            vacant_since: None,
        };
        if !standby {
            election.take_over(now);
        }
        election
    }

    /// A standby that takes over only through [`begin_term`](Self::begin_term).
    pub fn by_appointment(now: SystemTime) -> Self {
        Self { is_by_appointment: true, ..Self::new(true, now) }
    }

    pub fn highest_term(&self) -> u64 {
        self.highest_term
    }

    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// Takes a switch's answer to a bid made with `ticket`.
    pub fn observe(&mut self, at: &SwitchName, ticket: Ticket, answer: Standing, now: SystemTime) {
        if ticket != self.ticket {
            return;
        }
        let is_foreign = match answer {
            Standing::Backup { primary } => Bidder::of(primary) == Bidder::Other,
            Standing::Vacant { highest } => {
                self.is_by_appointment && Ticket::of(highest).term > HIGHEST_FOLLOWED
            }
            Standing::Primary => false,
        };
        if let Standing::Backup { primary: id } | Standing::Vacant { highest: id } = answer
            && !is_foreign
        {
            self.highest_term = self.highest_term.max(Ticket::of(id).term);
        }
        let held = matches!(answer, Standing::Backup { primary } if ticket.is_rival(primary));
        if !ticket.is_primary() {
            self.held.insert(at.clone(), held);
            return self.count_seats(now);
        }
        let may_outbid = std::mem::take(&mut self.may_outbid);
        match answer {
            Standing::Primary => {}
            // Outbidding a client that may do the same would never end.
            _ if is_foreign => {}
            _ if self.is_by_appointment || (held && !may_outbid) => self.begin_term(0),
            // Stratum keeps the seat empty until somebody beats the highest bid it ever saw.
            _ => self.take_over(now),
        }
    }

    /// The connection to a switch is gone.
    pub fn forget(&mut self, switch: &SwitchName, now: SystemTime) {
        self.held.remove(switch);
        self.count_seats(now);
    }

    pub fn deadline(&self) -> Option<SystemTime> {
        Some(self.vacant_since.filter(|_| !self.is_by_appointment)? + GRACE)
    }

    pub fn tick(&mut self, now: SystemTime) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.take_over(now);
        }
    }

    fn count_seats(&mut self, now: SystemTime) {
        let vacant = !self.held.is_empty() && !self.held.values().any(|&held| held);
        self.vacant_since = vacant.then(|| self.vacant_since.unwrap_or(now));
    }

    fn take_over(&mut self, now: SystemTime) {
        self.begin_term(term_at(now).max(self.highest_term.saturating_add(1)));
    }

    /// 0 for a standby.
    pub fn begin_term(&mut self, term: u64) {
        self.ticket.term = term;
        self.held.clear();
        self.vacant_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
    }

    fn rival(standby: bool, seconds: u64) -> u128 {
        Election::new(standby, at(seconds)).ticket().bid()
    }

    fn hear(election: &mut Election, switch: &str, answer: Standing, seconds: u64) {
        election.observe(&switch.parse().unwrap(), election.ticket(), answer, at(seconds));
    }

    fn is_primary_at(election: &mut Election, seconds: u64) -> bool {
        election.tick(at(seconds));
        election.ticket().is_primary()
    }

    #[test]
    fn a_standby_takes_over_only_when_no_switch_has_a_primary() {
        let (mut standby, primary) = (Election::new(true, at(1)), rival(false, 900));
        assert!(!is_primary_at(&mut standby, 5), "it has seen no switch");
        hear(&mut standby, "s1", Standing::Backup { primary }, 10);
        hear(&mut standby, "s2", Standing::Primary, 10);
        assert!(!is_primary_at(&mut standby, 20));

        hear(&mut standby, "s1", Standing::Vacant { highest: primary }, 20);
        assert!(!is_primary_at(&mut standby, 21));
        assert!(is_primary_at(&mut standby, 22));
        assert!(standby.ticket().bid() > primary, "though its clock is behind");
    }

    #[test]
    fn a_primary_that_is_back_within_the_grace_keeps_its_place() {
        let mut standby = Election::new(true, at(1));
        hear(&mut standby, "s1", Standing::Primary, 10);
        hear(&mut standby, "s1", Standing::Backup { primary: rival(false, 1) }, 11);
        assert!(!is_primary_at(&mut standby, 60));
    }

    #[test]
    fn another_standby_does_not_count_as_a_primary() {
        let mut standby = Election::new(true, at(1));
        hear(&mut standby, "s1", Standing::Backup { primary: rival(true, 1) }, 10);
        assert!(is_primary_at(&mut standby, 12));
    }

    #[test]
    fn a_client_that_is_not_secap_neither_holds_back_a_standby_nor_demotes_a_primary() {
        let mut election = Election::new(true, at(1));
        hear(&mut election, "s1", Standing::Backup { primary: 1 << 64 }, 10);
        assert!(is_primary_at(&mut election, 12));

        let ticket = election.ticket();
        hear(&mut election, "s1", Standing::Backup { primary: 1 << 120 }, 13);
        assert_eq!(election.ticket(), ticket);
        hear(&mut election, "s1", Standing::Vacant { highest: 1 << 120 }, 14);
        assert!(election.ticket().bid() > 1 << 120);
    }

    #[test]
    fn an_appointed_primary_never_takes_over_by_itself_and_yields_to_any_higher_term() {
        let mut election = Election::by_appointment(at(1));
        hear(&mut election, "s1", Standing::Primary, 1);
        assert!(!is_primary_at(&mut election, 60));
        let later = rival(false, 900);
        for answer in [Standing::Backup { primary: later }, Standing::Vacant { highest: later }] {
            election.begin_term(term_at(at(60)));
            hear(&mut election, "s1", answer, 61);
            assert!(!is_primary_at(&mut election, 90));
            assert_eq!(election.highest_term(), Ticket::of(later).term);
        }
    }

    #[test]
    fn a_new_primary_outbids_once_and_then_yields() {
        let (mut election, ahead) = (Election::new(false, at(1)), rival(false, 900));
        let first = election.ticket();
        hear(&mut election, "s1", Standing::Backup { primary: ahead }, 1);
        election.observe(&"s2".parse().unwrap(), first, Standing::Backup { primary: ahead }, at(1));
        assert!(election.ticket().bid() > ahead);

        hear(&mut election, "s1", Standing::Backup { primary: rival(false, 999) }, 2);
        assert!(!is_primary_at(&mut election, 60));
    }
}
