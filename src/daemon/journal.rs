//! Takes records and events at once, and puts them on disk from a thread of its own.
//!
//! Memory stays bounded while the disk is slow or full: a record replaces its unsaved
//! predecessor, and only the newest events wait.

use std::{
    collections::VecDeque,
    mem,
    path::{Path, PathBuf},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, SystemTime},
};

use anyhow::Result;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{oneshot, watch};

use super::store::{Changes, LoggedDetail, Store};
use crate::control::{
    api::{Event, Severity},
    detail::EventDetail,
    io::Record,
};

const RECENT_EVENTS: usize = 10_000;
const BATCH: usize = 500;
const RETRY: Duration = Duration::from_secs(1);

/// An event about the process rather than the network.
pub fn notice(severity: Severity, kind: &str, message: impl Into<String>) -> Event {
    Event {
        time: SystemTime::now(),
        severity,
        kind: kind.into(),
        switch: None,
        port: None,
        reason: None,
        message: message.into(),
    }
}

pub struct Journal {
    path: PathBuf,
    state: Mutex<State>,
    wake: Condvar,
    /// The number of the newest event.
    newest: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    unsaved: Changes,
    /// Whether `unsaved` is to replace every record.
    replaces: bool,
    recent: VecDeque<LoggedDetail>,
    waiters: Vec<oneshot::Sender<Result<(), String>>>,
    /// Why the last commit failed.
    problem: Option<String>,
    keep: u32,
    closing: bool,
}

impl State {
    fn recent_after(&self, id: u64) -> impl Iterator<Item = LoggedDetail> {
        self.recent.range(self.recent.partition_point(|logged| logged.id <= id)..).cloned()
    }
}

/// Saves what is left when it is dropped.
pub struct Writer {
    journal: Arc<Journal>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.journal.change(|state| state.closing = true);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Journal {
    pub fn start(
        path: &Path,
        store: Store,
        last_event: u64,
        keep: u32,
    ) -> Result<(Arc<Self>, Writer)> {
        let journal = Arc::new(Self {
            path: path.into(),
            state: Mutex::new(State { keep, ..State::default() }),
            wake: Condvar::new(),
            newest: watch::Sender::new(last_event),
        });
        let writing = journal.clone();
        let thread = thread::Builder::new()
            .name("store".into())
            .spawn(move || writing.write_until_closed(store, last_event))?;
        Ok((journal.clone(), Writer { journal, thread: Some(thread) }))
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.wake.notify_one();
    }

    /// They reach the disk together.
    pub fn save(&self, records: Vec<Record>) {
        let changes = records.into_iter().map(|Record { kind, key, value }| ((kind, key), value));
        self.change(|state| state.unsaved.extend(changes));
    }

    /// Has the store hold these records and no others.
    pub fn replace(&self, records: Vec<Record>) {
        let changes = records.into_iter().map(|Record { kind, key, value }| ((kind, key), value));
        self.change(|state| (state.unsaved, state.replaces) = (changes.collect(), true));
    }

    pub fn log(&self, event: impl Into<EventDetail>) {
        let event = event.into();
        self.change(|state| {
            let id = self.newest() + 1;
            if state.recent.len() == RECENT_EVENTS {
                state.recent.pop_front();
            }
            state.recent.push_back(LoggedDetail { id, event });
            self.newest.send_replace(id);
        });
    }

    pub fn keep_events(&self, keep: u32) {
        self.change(|state| state.keep = keep);
    }

    pub fn problem(&self) -> Option<String> {
        self.state.lock().problem.clone()
    }

    pub fn newest(&self) -> u64 {
        *self.newest.borrow()
    }

    /// Waits until every record so far is on disk, or gives the reason why one is not.
    pub async fn flush(&self) -> Result<(), String> {
        let (waiter, outcome) = oneshot::channel();
        self.change(|state| {
            state.waiters.retain(|waiter| !waiter.is_closed());
            state.waiters.push(waiter);
        });
        outcome.await.unwrap_or_else(|_| Err("the controller is stopping".into()))
    }

    /// Waits for an event that follows the one numbered `id`.
    pub async fn wait_after(&self, id: u64) {
        let _ = self.newest.subscribe().wait_for(|&newest| newest > id).await;
    }

    /// The next events in memory after the one numbered `id`.
    pub fn recent_after(&self, id: u64) -> Vec<LoggedDetail> {
        self.state.lock().recent_after(id).take(BATCH).collect()
    }

    /// The next events after the one numbered `id`, from the disk where memory does not reach.
    pub async fn events_after(&self, id: u64) -> Result<Vec<LoggedDetail>> {
        let recent = self.recent_after(id);
        if recent.first().map_or(self.newest(), |first| first.id - 1) <= id {
            return Ok(recent);
        }
        let path = self.path.clone();
        let read = move || Store::read_only(&path)?.events(id, BATCH);
        let stored = tokio::task::spawn_blocking(read).await??;
        Ok(if stored.is_empty() { recent } else { stored })
    }

    fn write_until_closed(&self, mut store: Store, mut saved: u64) {
        let mut state = self.state.lock();
        loop {
            let idle = |state: &mut State| state.waiters.is_empty() && !state.closing;
            if state.problem.is_some() {
                self.wake.wait_while_for(&mut state, idle, RETRY);
            } else {
                self.wake.wait_while(&mut state, |state| {
                    idle(state)
                        && state.unsaved.is_empty()
                        && !state.replaces
                        && self.newest() == saved
                });
            }
            let (changes, waiters) = (mem::take(&mut state.unsaved), mem::take(&mut state.waiters));
            let events: Vec<LoggedDetail> = state.recent_after(saved).collect();
            let (keep, closing, replaces) =
                (state.keep, state.closing, mem::take(&mut state.replaces));
            let outcome = MutexGuard::unlocked(&mut state, || {
                let commit = if replaces { Store::replace } else { Store::commit };
                commit(&mut store, &changes, &events, keep).map_err(|error| error.to_string())
            });

            let answer = if changes.is_empty() { Ok(()) } else { outcome.clone() };
            if outcome.is_ok() {
                saved = events.last().map_or(saved, |logged| logged.id);
            } else if !state.replaces {
                state.replaces = replaces;
                let newer = mem::replace(&mut state.unsaved, changes);
                state.unsaved.extend(newer);
            }
            let problem = outcome.err();
            let changed = mem::replace(&mut state.problem, problem.clone()) != problem;
            MutexGuard::unlocked(&mut state, || {
                if changed {
                    self.log(self.news(problem));
                }
                waiters.into_iter().for_each(|waiter| drop(waiter.send(answer.clone())));
            });
            if closing {
                return;
            }
        }
    }

    fn news(&self, problem: Option<String>) -> Event {
        let path = self.path.display();
        match problem {
            Some(cause) => notice(
                Severity::Alert,
                "store_failed",
                format!("cannot write {path}: {cause}; changes wait in memory until it can"),
            ),
            None => notice(Severity::Info, "store_recovered", format!("{path} is up to date")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn record(value: &str) -> Record {
        Record { kind: "binding".into(), key: "s1:1".into(), value: Some(json!(value)) }
    }

    #[tokio::test]
    async fn a_full_disk_is_reported_and_the_newest_value_saved_once_it_fits() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("store.db");
        let (store, _) = Store::open(&path).unwrap();
        store.limit_pages(8);
        let (journal, writer) = Journal::start(&path, store, 0, 100).unwrap();

        journal.save(vec![record(&"x".repeat(100_000))]);
        assert_eq!(journal.flush().await, Err("database or disk is full".into()));
        assert!(journal.flush().await.is_err(), "the record was forgotten");
        assert_eq!(journal.recent_after(0)[0].event.kind, "store_failed");

        journal.save(vec![record("small")]);
        assert_eq!(journal.flush().await, Ok(()));
        assert_eq!(journal.problem(), None);
        drop(writer);
        assert_eq!(Store::open(&path).unwrap().1.records, [record("small")]);
    }

    #[tokio::test]
    async fn events_are_read_without_a_gap_across_a_restart() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("store.db");
        for run in 1..=2 {
            let (store, contents) = Store::open(&path).unwrap();
            let (journal, _writer) =
                Journal::start(&path, store, contents.last_event, 9999).unwrap();
            (0..700).for_each(|_| journal.log(notice(Severity::Info, "test", "")));
            let mut ids = vec![0];
            while let batch @ [_, ..] = &*journal.events_after(ids[ids.len() - 1]).await.unwrap() {
                ids.extend(batch.iter().map(|logged| logged.id));
            }
            assert!(ids.into_iter().eq(0..=700 * run));
        }
    }
}
