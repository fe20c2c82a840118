//! One spell as the primary: the records that wait for etcd, and those who wait for them.

use std::{
    mem,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::{control::io::Record, daemon::store::Changes};

pub struct Tenure {
    /// The length of its lease.
    pub lease: Duration,
    queue: Mutex<Queue>,
    has_work: Notify,
    progress: watch::Sender<Progress>,
    renewed: Mutex<Instant>,
}

/// What is to go in the next commit.
#[derive(Default)]
pub(super) struct Queue {
    /// A record replaces its unsaved predecessor, so this stays bounded while etcd is away.
    pub changes: Changes,
    /// How many of the controller's saves there have been.
    pub saves: u64,
    /// How many commits have begun.
    pub commits: u64,
}

#[derive(Default)]
struct Progress {
    commits: u64,
    /// Why the tenure is over.
    ended: Option<String>,
}

impl Tenure {
    pub(super) fn new(lease: Duration) -> Self {
        Self {
            lease,
            queue: Mutex::default(),
            has_work: Notify::new(),
            progress: watch::Sender::default(),
            renewed: Instant::now().into(),
        }
    }

    /// They are stored together.
    pub fn save(&self, records: Vec<Record>) {
        let mut queue = self.queue.lock();
        queue.changes.extend(records.into_iter().map(|it| ((it.kind, it.key), it.value)));
        queue.saves += 1;
        self.has_work.notify_one();
    }

    /// Waits until etcd has every record so far, and has confirmed that we are the primary.
    pub async fn flush(&self) -> Result<(), String> {
        let begun = self.queue.lock().commits;
        self.has_work.notify_one();
        self.wait_for(|progress| progress.commits > begun).await
    }

    /// The first cause stands.
    pub fn end(&self, cause: impl Into<String>) {
        self.progress.send_modify(|progress| _ = progress.ended.get_or_insert(cause.into()));
    }

    /// Whether the lease may have expired, for all that we know.
    pub fn is_in_doubt(&self) -> bool {
        self.renewed.lock().elapsed() > self.lease
    }

    pub(super) fn note_renewal(&self, sent: Instant) {
        *self.renewed.lock() = sent;
    }

    pub(super) async fn ended(&self) -> String {
        self.wait_for(|_| false).await.err().unwrap_or_default()
    }

    /// Waits for something to commit.
    pub(super) async fn begin_commit(&self) -> Queue {
        self.has_work.notified().await;
        let mut queue = self.queue.lock();
        queue.commits += 1;
        Queue { changes: mem::take(&mut queue.changes), ..*queue }
    }

    pub(super) fn finish_commit(&self, number: u64) {
        self.progress.send_modify(|progress| progress.commits = number);
    }

    async fn wait_for(&self, done: impl Fn(&Progress) -> bool) -> Result<(), String> {
        let mut changes = self.progress.subscribe();
        match changes.wait_for(|progress| done(progress) || progress.ended.is_some()).await {
            Ok(progress) if done(&progress) => Ok(()),
            ended => Err(ended.ok().and_then(|it| it.ended.clone()).unwrap_or_default()),
        }
    }
}
