//! The task that stands by, takes the seat when it is free, and then stores the records.

use std::{
    convert::Infallible,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{
    cluster::{Cluster, Failure},
    copy,
    layout::{self, Batch, Layout, Snapshot},
    seat::{Lease, Seat},
    tenure::Tenure,
};
use crate::{
    config::EtcdConfig,
    control::{api::Severity, io::Record},
    daemon::{
        bid::term_at,
        dir,
        journal::{Journal, notice},
    },
};

/// How often a standby looks at the seat. Unlike a watch, this notices a member that has frozen.
const POLL: Duration = Duration::from_millis(200);
/// A standby reads the store at most this often, and for at most a twentieth of its time.
const REFRESH: Duration = Duration::from_secs(1);
/// Longer than etcd takes to elect a leader of its own, which is no cause for an alert.
const GRACE: Duration = Duration::from_secs(4);
/// How long a change waits for etcd.
const PATIENCE: Duration = Duration::from_secs(6);
/// Lets another controller have the seat that we could not keep.
const REST: Duration = Duration::from_millis(500);

/// What the keeper tells the driver, in order.
pub enum News {
    /// The store, as a standby has read it.
    Read(Snapshot),
    Elected {
        term: u64,
        snapshot: Snapshot,
        tenure: Arc<Tenure>,
    },
    /// etcd has this many of the tenure's saves.
    Stored(u64),
    Deposed(String),
}

pub struct Etcd {
    cluster: Cluster,
    layout: Layout,
    /// What other controllers call this one.
    name: String,
    state_dir: PathBuf,
    journal: Arc<Journal>,
    /// The highest term that a switch has shown us.
    highest_term: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The tenure that the driver has taken up.
    tenure: Option<Arc<Tenure>>,
    lease: Option<Lease>,
    primary: Option<String>,
    /// For each [`Work`], since when it has failed, and why it did last.
    failing: [Option<(Instant, String)>; 2],
    is_reported: bool,
}

#[derive(Clone, Copy)]
enum Work {
    Records,
    Lease,
}

/// What a standby has read, and when it may read again.
struct Following {
    revision: i64,
    next_read: Instant,
}

pub(super) fn own_name(state_dir: &Path) -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    format!("{} in {}", host.display(), state_dir.display())
}

impl Etcd {
    /// Must be called within the runtime.
    pub fn start(
        config: &EtcdConfig,
        state_dir: &Path,
        journal: Arc<Journal>,
    ) -> (Arc<Self>, mpsc::Receiver<News>) {
        let etcd = Arc::new(Self {
            cluster: Cluster::new(config),
            layout: Layout::new(config),
            name: own_name(state_dir),
            state_dir: state_dir.into(),
            journal,
            highest_term: 0.into(),
            state: Mutex::default(),
        });
        let (news, receiver) = mpsc::channel(16);
        tokio::spawn(etcd.clone().run(news));
        (etcd, receiver)
    }

    /// Set by the driver, so that a change is never confirmed by a tenure that did not make it.
    pub fn set_tenure(&self, tenure: Option<Arc<Tenure>>) {
        self.state.lock().tenure = tenure;
    }

    pub fn tenure(&self) -> Option<Arc<Tenure>> {
        self.state.lock().tenure.clone()
    }

    /// The name of the primary, if that is another controller.
    pub fn primary(&self) -> Option<String> {
        self.state.lock().primary.clone()
    }

    /// Has our next term be above this one.
    pub fn exceed(&self, term: u64) {
        self.highest_term.fetch_max(term, Ordering::Relaxed);
    }

    /// Why etcd has not been of use for some time.
    pub fn problem(&self) -> Option<String> {
        self.cause(GRACE)
    }

    /// As [`Tenure::flush`], but gives up after a while.
    pub async fn flush(&self, tenure: &Tenure) -> Result<(), String> {
        match timeout(PATIENCE, tenure.flush()).await {
            Ok(outcome) => outcome
                .map_err(|cause| format!("this controller is no longer the primary: {cause}")),
            Err(_) => Err(self.cause(Duration::ZERO).unwrap_or("etcd does not answer".into())),
        }
    }

    /// Stores what is left and frees the seat, so that a standby need not wait for the lease.
    pub async fn close(&self) {
        if let Some(tenure) = self.tenure() {
            let _ = tenure.flush().await;
        }
        let lease = self.state.lock().lease;
        if let Some(lease) = lease {
            lease.give_up(&self.cluster).await;
        }
    }

    fn cause(&self, lasted: Duration) -> Option<String> {
        let state = self.state.lock();
        let mut failing = state.failing.iter().flatten();
        failing.find(|(since, _)| since.elapsed() >= lasted).map(|(_, cause)| cause.clone())
    }

    fn note(&self, work: Work, cause: Option<String>) {
        let mut state = self.state.lock();
        let failing = &mut state.failing[work as usize];
        let since = failing.as_ref().map_or_else(Instant::now, |(since, _)| *since);
        *failing = cause.map(|cause| (since, cause));
        drop(state);
        let problem = self.problem();
        if std::mem::replace(&mut self.state.lock().is_reported, problem.is_some()) {
            if problem.is_none() {
                self.journal.log(notice(Severity::Info, "store_recovered", "etcd serves again"));
            }
        } else if let Some(cause) = problem {
            let message = format!("{cause}; changes are refused meanwhile");
            self.journal.log(notice(Severity::Alert, "store_failed", message));
        }
    }

    fn observer(&self, work: Work) -> impl Fn(Result<(), Failure>) -> Result<()> {
        move |outcome| {
            self.note(work, outcome.err().map(|failure| failure.to_string()));
            Ok(())
        }
    }

    /// Ends with the driver.
    async fn run(self: Arc<Self>, news: mpsc::Sender<News>) {
        while let Some(seat) = self.stand_by(&news).await {
            let (lease, tenure) = (seat.lease, Arc::new(Tenure::new(seat.lease.length)));
            self.state.lock().lease = Some(lease);
            let observer = self.observer(Work::Lease);
            let cause = tokio::select! {
                cause = tenure.ended() => cause,
                Err(error) = lease.keep(&self.cluster, &observer, |at| tenure.note_renewal(at)) => {
                    error.to_string()
                }
                Err(error) = self.serve(seat, &tenure, &news) => format!("{error:#}"),
            };
            tenure.end(&cause);
            let _ = news.send(News::Deposed(cause)).await;
            lease.give_up(&self.cluster).await;
            self.state.lock().lease = None;
            self.note(Work::Lease, None);
            sleep(REST).await;
        }
    }

    async fn stand_by(&self, news: &mpsc::Sender<News>) -> Option<Seat<'_>> {
        let mut following = Following { revision: 0, next_read: Instant::now() };
        while !news.is_closed() {
            match self.look(&mut following, news).await {
                Ok(Some(seat)) => return Some(seat),
                outcome => self.note(Work::Records, outcome.err().map(|it| format!("{it:#}"))),
            }
            sleep(POLL).await;
        }
        None
    }

    /// Tries for the seat if it is free, and otherwise keeps up with the primary's records.
    async fn look(
        &self,
        following: &mut Following,
        news: &mpsc::Sender<News>,
    ) -> Result<Option<Seat<'_>>> {
        let holder = self.layout.read_primary(&self.cluster).await?;
        self.state.lock().primary =
            holder.as_ref().map(|holder| String::from_utf8_lossy(&holder.value).into());
        let Some(holder) = holder else {
            let key = self.layout.read_key(&self.cluster).await?;
            copy::require_same_store(&self.state_dir, key.as_ref())?;
            return Seat::win(&self.cluster, &self.layout, &self.name).await;
        };
        let start = Instant::now();
        if holder.mod_revision != following.revision && start >= following.next_read {
            let snapshot = self.layout.read(&self.cluster).await?;
            copy::require_same_store(&self.state_dir, snapshot.key.as_ref())?;
            let next_read = start + REFRESH.max(20 * start.elapsed());
            if snapshot.key.is_some() {
                self.keep_copy(&snapshot)?;
                let _ = news.send(News::Read(snapshot)).await;
            }
            *following = Following { revision: holder.mod_revision, next_read };
        }
        Ok(None)
    }

    fn keep_copy(&self, snapshot: &Snapshot) -> Result<()> {
        snapshot.key.iter().try_for_each(|key| copy::follow(&self.state_dir, key))?;
        self.journal.replace(snapshot.records.clone());
        Ok(())
    }

    async fn serve(
        &self,
        mut seat: Seat<'_>,
        tenure: &Arc<Tenure>,
        news: &mpsc::Sender<News>,
    ) -> Result<Infallible> {
        let tell = async |item| news.send(item).await.map_err(|_| anyhow!("it is stopping"));
        let (term, snapshot) = self
            .open(&mut seat)
            .await
            .inspect_err(|error| self.note(Work::Records, Some(format!("{error:#}"))))?;
        tell(News::Elected { term, snapshot, tenure: tenure.clone() }).await?;
        loop {
            let queue = tenure.begin_commit().await;
            let records: Vec<_> = (queue.changes.into_iter())
                .map(|((kind, key), value)| Record { kind, key, value })
                .collect();
            let batch = records.iter().map(layout::record_change).collect();
            seat.commit(&batch, &self.observer(Work::Records)).await?;
            self.journal.save(records);
            tenure.finish_commit(queue.commits);
            // A driver that has stopped still has its last records stored.
            let _ = news.send(News::Stored(queue.saves)).await;
        }
    }

    /// Reads the store or founds it, and works out this tenure's term.
    async fn open(&self, seat: &mut Seat<'_>) -> Result<(u64, Snapshot)> {
        let observer = self.observer(Work::Records);
        let mut snapshot = seat.take_over(&observer).await?;
        copy::require_same_store(&self.state_dir, snapshot.key.as_ref())?;
        let mut batch = Batch::new();
        if snapshot.key.is_none() {
            batch = layout::foundation(snapshot.key.insert(dir::key(&self.state_dir)?));
        }
        // A term is the floor plus a revision. The floor starts above the terms of controllers
        // without etcd, and rises if a switch has seen more, as after etcd was restored.
        let (revision, highest) = (seat.won as u64, self.highest_term.load(Ordering::Relaxed));
        let mut floor = snapshot.floor;
        if floor == 0 || floor.saturating_add(revision) <= highest {
            floor = highest.max(term_at(SystemTime::now()));
            batch.extend([layout::floor_change(floor)]);
        }
        seat.commit(&batch, &observer).await?;
        self.keep_copy(&snapshot)?;
        Ok((floor.saturating_add(revision), snapshot))
    }
}
