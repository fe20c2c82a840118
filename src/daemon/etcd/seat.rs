//! The primary's seat: winning it, keeping it, and the writes that only its holder can make.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tokio::time::sleep;

use super::{
    cluster::{Cluster, Failure},
    layout::{Batch, COMPLETE, Layout, Snapshot, end_of},
    pb::{self, operation::Kind},
};

/// etcd takes 128 operations in a transaction, and one is the seat's own.
const MOST_OPERATIONS: usize = 127;
/// It takes 1.5 MiB in a request.
const MOST_BYTES: usize = 512 << 10;
const RETRY: Duration = Duration::from_millis(100);

/// Is told how each call went. An error from it ends the retries.
pub type Observer<'a> = &'a (dyn Fn(Result<(), Failure>) -> Result<()> + Sync);

#[derive(Clone, Copy)]
pub struct Lease {
    id: i64,
    pub length: Duration,
}

impl Lease {
    /// Renews it until it has expired. `renewed` is given the time at which each renewal was sent.
    pub async fn keep(
        self,
        cluster: &Cluster,
        observe: Observer<'_>,
        renewed: impl Fn(Instant),
    ) -> Result<std::convert::Infallible> {
        let mut pause = self.length / 4;
        loop {
            sleep(pause).await;
            let sent = Instant::now();
            let outcome = cluster.renew(self.id).await;
            match outcome {
                Ok(true) => renewed(sent),
                Ok(false) => bail!("its lease in etcd has expired"),
                Err(_) => {}
            }
            pause = if outcome.is_ok() { self.length / 4 } else { RETRY };
            observe(outcome.map(drop))?;
        }
    }

    /// Frees the seat at once. If that fails, the lease soon expires.
    pub async fn give_up(self, cluster: &Cluster) {
        let _ = cluster.revoke(self.id).await;
    }
}

pub struct Seat<'a> {
    cluster: &'a Cluster,
    layout: &'a Layout,
    name: &'a str,
    pub lease: Lease,
    /// The revision at which the seat was won. Each primary's is above its predecessor's.
    pub won: i64,
    /// The revision of our last transaction, which the next one must still find.
    written: i64,
}

impl<'a> Seat<'a> {
    /// `None` if somebody else has it.
    pub async fn win(
        cluster: &'a Cluster,
        layout: &'a Layout,
        name: &'a str,
    ) -> Result<Option<Self>> {
        let pb::Lifetime { id, seconds } = cluster.grant().await?;
        let lease = Lease { id, length: Duration::from_secs(seconds.max(1) as u64) };
        let mut seat = Self { cluster, layout, name, lease, won: 0, written: 0 };
        let answer = cluster.transact(seat.fenced(Vec::new())).await?;
        if !answer.succeeded {
            // If a copy of this request has won, this frees the seat for the next try.
            lease.give_up(cluster).await;
            return Ok(None);
        }
        seat.won = answer.header.unwrap_or_default().revision;
        seat.written = seat.won;
        Ok(Some(seat))
    }

    /// Reads the store, and finishes what the last primary left half done.
    pub async fn take_over(&mut self, observe: Observer<'_>) -> Result<Snapshot> {
        let snapshot = self.layout.read(self.cluster).await?;
        if snapshot.has_staged {
            self.apply_staged(&snapshot.unfinished, observe).await?;
        }
        Ok(snapshot)
    }

    /// Stores all of a batch or, to any reader, none. An empty one proves that the seat is ours.
    pub async fn commit(&mut self, batch: &Batch, observe: Observer<'_>) -> Result<()> {
        let mut transactions = self.transactions(batch);
        if transactions.len() <= 1 {
            return self.write(transactions.pop().unwrap_or_default(), observe).await;
        }
        for (number, part) in serde_json::to_vec(batch)?.chunks(MOST_BYTES).enumerate() {
            let key = self.layout.staged(&format!("{number:08}"));
            self.write(vec![put(key, part.into(), 0)], observe).await?;
        }
        self.write(vec![put(self.layout.staged(COMPLETE), Vec::new(), 0)], observe).await?;
        self.apply_staged(batch, observe).await
    }

    async fn apply_staged(&mut self, batch: &Batch, observe: Observer<'_>) -> Result<()> {
        for operations in self.transactions(batch) {
            self.write(operations, observe).await?;
        }
        let folder = self.layout.staged("");
        let clear = pb::Delete { range_end: end_of(&folder), key: folder.into() };
        self.write(vec![Kind::Delete(clear)], observe).await
    }

    /// Divides a batch within etcd's limits.
    fn transactions(&self, batch: &Batch) -> Vec<Vec<Kind>> {
        let (mut all, mut bytes) = (Vec::<Vec<Kind>>::new(), 0);
        for (path, value) in batch {
            let key = self.layout.data(path);
            let operation = match value {
                Some(value) => put(key, value.as_bytes().into(), 0),
                None => Kind::Delete(pb::Delete { key: key.into(), range_end: Vec::new() }),
            };
            let size = operation.encoded_len();
            bytes += size;
            match all.last_mut() {
                Some(last) if last.len() < MOST_OPERATIONS && bytes <= MOST_BYTES => {
                    last.push(operation);
                }
                _ => {
                    all.push(vec![operation]);
                    bytes = size;
                }
            }
        }
        all
    }

    /// Repeats one transaction until it is known to have applied, or the seat is lost.
    async fn write(&mut self, operations: Vec<Kind>, observe: Observer<'_>) -> Result<()> {
        loop {
            let answer = match self.cluster.transact(self.fenced(operations.clone())).await {
                Ok(answer) => answer,
                Err(failure) => {
                    observe(Err(failure))?;
                    sleep(RETRY).await;
                    continue;
                }
            };
            if answer.succeeded {
                self.written = answer.header.unwrap_or_default().revision;
                return observe(Ok(()));
            }
            let holder = answer.outcomes.into_iter().find_map(|it| it.range?.pairs.pop());
            match holder.filter(|holder| holder.create_revision == self.won) {
                // A copy whose answer we did not get has applied. To apply it again does no harm.
                Some(ours) => self.written = ours.mod_revision,
                None => bail!("its place in etcd is lost"),
            }
        }
    }

    fn fenced(&self, mut operations: Vec<Kind>) -> pb::TxnRequest {
        let key = self.layout.primary();
        operations.push(put(key.clone(), self.name.into(), self.lease.id));
        let look = pb::RangeRequest { key: key.clone().into(), ..Default::default() };
        let wrap = |kind| pb::Operation { kind: Some(kind) };
        pb::TxnRequest {
            compare: vec![pb::Compare {
                target: pb::compare::Target::Mod.into(),
                key: key.into(),
                mod_revision: Some(self.written),
            }],
            success: operations.into_iter().map(wrap).collect(),
            failure: vec![wrap(Kind::Range(look))],
        }
    }
}

fn put(key: String, value: Vec<u8>, lease: i64) -> Kind {
    Kind::Put(pb::Put { key: key.into(), value, lease })
}
