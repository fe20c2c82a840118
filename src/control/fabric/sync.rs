//! Reading a switch's tables and writing what differs. A new session, a failed write and the
//! periodic audit all take this one path.

use std::{collections::BTreeMap, mem, time::Duration};

use rand::RngExt;

use super::{Fabric, News, Session, Switch, Timer};
use crate::{
    config::SwitchName,
    control::{api::Severity, env::Env, events::Subject, io::Command},
    p4rt::v1::Entity,
    pipeline::{Content, Slot, tables},
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// After this many failures in a row, nothing waits any longer for the entries that fail.
const FAILURES_WAITED_FOR: u32 = 4;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Tables {
    #[default]
    ToRead,
    Reading,
    Trusted,
}

/// What a read has brought.
pub enum Reading {
    /// To be passed to [`Fabric::accept_tables`].
    Tables(BTreeMap<Slot, Content>),
    Query(u64, Vec<Entity>),
}

impl Session {
    fn is_mending(&self) -> bool {
        self.mending && self.failures <= FAILURES_WAITED_FOR
    }
}

impl Fabric {
    /// Has a switch read again, to find what changed behind our back.
    pub(super) fn request_audit(&mut self, name: &SwitchName) {
        if let Some(session) = self.session_mut(name).filter(|it| it.tables == Tables::Trusted) {
            session.tables = Tables::ToRead;
        }
    }

    /// Reads for an operator's query, or with none, for an audit.
    pub fn read(&mut self, name: &SwitchName, entities: Vec<Entity>, query: Option<u64>) {
        self.last_read += 1;
        self.reads.insert(self.last_read, (name.clone(), query));
        self.commands.push(Command::Read { switch: name.clone(), id: self.last_read, entities });
    }

    pub fn read_done(
        &mut self,
        env: &mut Env,
        id: u64,
        result: Result<Vec<Entity>, String>,
    ) -> Option<Reading> {
        match (self.reads.remove(&id)?, result) {
            ((_, Some(query)), result) => Some(Reading::Query(query, result.unwrap_or_default())),
            (_, Ok(read)) => Some(Reading::Tables(read.iter().filter_map(Slot::read).collect())),
            ((name, None), Err(cause)) => {
                self.retry_later(env, &name, format!("cannot read the tables of {name}: {cause}"));
                None
            }
        }
    }

    pub fn accept_tables(
        &mut self,
        env: &mut Env,
        name: &SwitchName,
        held: BTreeMap<Slot, Content>,
    ) {
        let Some(Switch { mirror, session: Some(session), .. }) = self.switches.get_mut(name)
        else {
            return;
        };
        let drifted = mirror
            .replace_held(&mut self.catalogue, held)
            .filter(|_| session.tables_known && !session.mending);
        if !mem::take(&mut session.mending) {
            session.failures = 0;
        }
        (session.tables, session.tables_known) = (Tables::Trusted, true);
        self.stale.insert(name.clone());
        if let Some(slot) = drifted {
            let message = format!("{slot} was changed behind the controller's back; restoring it");
            env.raise(Severity::Alert, "drift", Subject::Switch(name), message);
        }
        // Spread out, so that the switches are not all read at once.
        let wait = env.config.audit.interval.mul_f64(env.rng.random_range(0.9..1.0));
        self.timers.set(Timer::Audit(name.clone()), env.after(wait));
    }

    pub fn written(&mut self, env: &mut Env, name: &SwitchName, failed: &[(usize, String)]) {
        let Some(Switch { mirror, session: Some(session), .. }) = self.switches.get_mut(name)
        else {
            return;
        };
        self.stale.insert(name.clone());
        match mirror.acknowledge(&mut self.catalogue, failed) {
            Some((slot, cause)) => {
                self.retry_later(env, name, format!("{name} refused {slot}: {cause}"));
            }
            None if mirror.is_clean() && !session.mending => session.failures = 0,
            None => {}
        }
    }

    /// After a failure we no longer know what the switch holds, so it is read again.
    fn retry_later(&mut self, env: &mut Env, name: &SwitchName, message: String) {
        let Some(session) = self.session_mut(name) else { return };
        if session.tables == Tables::Reading {
            session.tables = Tables::Trusted;
        } else if session.mending {
            return;
        }
        session.mending = true;
        let wait = FIRST_RETRY * (1 << session.failures.min(9));
        session.failures += 1;
        self.timers.set(Timer::Audit(name.clone()), env.after(wait));
        env.raise(Severity::Warning, "write_failed", Subject::Switch(name), message);
    }

    /// Sends each switch its next read or write, and releases what no longer has to wait.
    pub fn flush(&mut self, env: &mut Env) {
        for name in mem::take(&mut self.stale) {
            self.send_next_request(&name);
            self.note_if_settled(env, &name);
        }
        self.release_barriers(env);
    }

    fn send_next_request(&mut self, name: &SwitchName) {
        let Some(Switch { mirror, session: Some(session), .. }) = self.switches.get_mut(name)
        else {
            return;
        };
        if mirror.is_writing() {
            // Its answer marks the switch as stale again.
        } else if session.tables == Tables::ToRead {
            session.tables = Tables::Reading;
            let entities = mirror.reads(&self.catalogue);
            self.read(name, entities, None);
        } else if session.tables == Tables::Trusted
            && session.has_been_read()
            && self.gathering.is_none()
        {
            // A role opens a port, so it waits for the port's locks; at first, for everything.
            let hold_all = !session.ready && (session.is_mending() || mirror.has_other_changes());
            let held_back = |slot: &Slot| {
                tables::role_slot(slot).is_some_and(|it| hold_all || session.locking.contains(&it))
            };
            let updates = mirror.next_write(&mut self.catalogue, held_back);
            if !updates.is_empty() {
                self.commands.push(Command::Write { switch: name.clone(), updates });
            }
        }
    }

    fn note_if_settled(&mut self, env: &mut Env, name: &SwitchName) {
        let Some(Switch { mirror, session: Some(session), .. }) = self.switches.get_mut(name)
        else {
            return;
        };
        let is_written = mirror.is_clean() && session.locking.is_empty() && !session.is_mending();
        if !is_written || !session.has_been_read() || self.gathering.is_some() {
            self.unsettled.insert(name.clone());
            return;
        }
        self.unsettled.remove(name);
        if !mem::replace(&mut session.ready, true) {
            let message = format!("{name} is ready");
            env.raise(Severity::Info, "switch_ready", Subject::Switch(name), message);
            self.news.push_back(News::Ready(name.clone()));
        }
    }
}
