//! The keys under the prefix, and reading them.
//!
//! | Key | Value |
//! |---|---|
//! | `primary` | The primary's name, under its lease |
//! | `data/records/KIND/KEY` | A record, as JSON |
//! | `data/schema`, `data/key`, `data/floor` | The format's number, the signing key, and what is added to a revision to make a term |
//! | `staged/N`, `staged/complete` | The parts of a change that is too large for one transaction |

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};

use super::{cluster::Cluster, pb};
use crate::{
    config::EtcdConfig,
    control::io::{Key, Record},
};

const SCHEMA_VERSION: u64 = 1;
const RECORDS: &str = "records/";
const SCHEMA: &str = "schema";
const KEY: &str = "key";
const FLOOR: &str = "floor";
pub const COMPLETE: &str = "complete";
/// Keys in one answer.
const PAGE: i64 = 2000;

/// New values by their path under `data/`. `None` deletes.
pub type Batch = BTreeMap<String, Option<String>>;

pub fn record_change(Record { kind, key, value }: &Record) -> (String, Option<String>) {
    (format!("{RECORDS}{kind}/{key}"), value.as_ref().map(ToString::to_string))
}

/// What makes a prefix a store.
pub fn foundation(key: &Key) -> Batch {
    [(SCHEMA, SCHEMA_VERSION.to_string()), (KEY, hex::encode(key.0))]
        .map(|(path, value)| (path.into(), Some(value)))
        .into()
}

pub fn floor_change(floor: u64) -> (String, Option<String>) {
    (FLOOR.into(), Some(floor.to_string()))
}

/// The store at one revision.
#[derive(Default)]
pub struct Snapshot {
    pub records: Vec<Record>,
    /// `None` where there is no store yet.
    pub key: Option<Key>,
    pub(super) floor: u64,
    /// A staged change that its primary did not finish. The other fields include it.
    pub(super) unfinished: Batch,
    pub(super) has_staged: bool,
}

#[derive(Clone)]
pub struct Layout {
    /// Ends with a slash.
    prefix: String,
}

/// The first key after all that begin with `folder`, which ends with a slash.
pub fn end_of(folder: &str) -> Vec<u8> {
    format!("{}0", &folder[..folder.len() - 1]).into()
}

impl Layout {
    pub fn new(config: &EtcdConfig) -> Self {
        Self { prefix: format!("{}/", config.prefix.trim_end_matches('/')) }
    }

    pub fn primary(&self) -> String {
        format!("{}primary", self.prefix)
    }

    pub fn data(&self, path: &str) -> String {
        format!("{}data/{path}", self.prefix)
    }

    pub fn staged(&self, part: &str) -> String {
        format!("{}staged/{part}", self.prefix)
    }

    pub async fn read_primary(&self, cluster: &Cluster) -> Result<Option<pb::Pair>> {
        read_one(cluster, self.primary()).await
    }

    pub async fn read_key(&self, cluster: &Cluster) -> Result<Option<Key>> {
        let pair = read_one(cluster, self.data(KEY)).await?;
        pair.map(|pair| self.parse_key(&pair.value)).transpose()
    }

    pub async fn read(&self, cluster: &Cluster) -> Result<Snapshot> {
        let mut request = pb::RangeRequest {
            key: self.prefix.clone().into(),
            range_end: end_of(&self.prefix),
            limit: PAGE,
            revision: 0,
        };
        let mut pairs = Vec::new();
        loop {
            let page = match cluster.range(request.clone()).await {
                // Pages of two revisions might show half of a change.
                Err(failure) if failure.is_compacted => {
                    pairs.clear();
                    (request.key, request.revision) = (self.prefix.clone().into(), 0);
                    continue;
                }
                page => page?,
            };
            if request.revision == 0 {
                request.revision = page.header.unwrap_or_default().revision;
            }
            pairs.extend(page.pairs);
            match pairs.last().filter(|_| page.more) {
                Some(last) => request.key = [&last.key[..], &[0]].concat(),
                None => return self.decode(pairs),
            }
        }
    }

    fn decode(&self, pairs: Vec<pb::Pair>) -> Result<Snapshot> {
        let (data_folder, staged_folder) = (self.data(""), self.staged(""));
        let (mut snapshot, mut data, mut staged) = (Snapshot::default(), BTreeMap::new(), vec![]);
        for pb::Pair { key, value, .. } in pairs {
            let key = String::from_utf8_lossy(&key);
            if let Some(path) = key.strip_prefix(&data_folder) {
                data.insert(path.to_owned(), value);
            } else if let Some(part) = key.strip_prefix(&staged_folder) {
                snapshot.has_staged = true;
                match part {
                    // It sorts after the numbered parts.
                    COMPLETE => {
                        snapshot.unfinished =
                            serde_json::from_slice(&staged).with_context(|| damaged(&key))?;
                    }
                    _ => staged.extend(value),
                }
            }
        }
        for (path, value) in snapshot.unfinished.clone() {
            match value {
                Some(value) => data.insert(path, value.into()),
                None => data.remove(&path),
            };
        }

        let number = |path: &str| -> Result<u64> {
            let value = data.get(path).map_or(Ok(0), |value| serde_json::from_slice(value));
            value.with_context(|| damaged(&self.data(path)))
        };
        let schema = number(SCHEMA)?;
        ensure!(
            schema <= SCHEMA_VERSION,
            "the store in etcd is from a newer secap: its schema is {schema}, ours {SCHEMA_VERSION}"
        );
        snapshot.floor = number(FLOOR)?;
        snapshot.key = data.get(KEY).map(|value| self.parse_key(value)).transpose()?;
        for (path, value) in &data {
            let name = path.strip_prefix(RECORDS).and_then(|name| name.split_once('/'));
            let Some((kind, key)) = name else { continue };
            let value = serde_json::from_slice(value).with_context(|| damaged(&self.data(path)))?;
            snapshot.records.push(Record {
                kind: kind.into(),
                key: key.into(),
                value: Some(value),
            });
        }
        Ok(snapshot)
    }

    fn parse_key(&self, text: &[u8]) -> Result<Key> {
        let mut key = [0; 32];
        hex::decode_to_slice(text, &mut key).map_err(|_| anyhow!(damaged(&self.data(KEY))))?;
        Ok(Key(key))
    }
}

async fn read_one(cluster: &Cluster, key: String) -> Result<Option<pb::Pair>> {
    let request = pb::RangeRequest { key: key.into(), ..Default::default() };
    Ok(cluster.range(request).await?.pairs.pop())
}

fn damaged(key: &str) -> String {
    format!("{key} in etcd is damaged")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(pairs: &[(&str, &str)]) -> Result<Snapshot> {
        let pair = |(key, value): &(&str, &str)| pb::Pair {
            key: format!("/secap/{key}").into(),
            value: value.as_bytes().into(),
            ..Default::default()
        };
        Layout::new(&EtcdConfig::default()).decode(pairs.iter().map(pair).collect())
    }

    #[test]
    fn a_staged_change_counts_whole_or_not_at_all() {
        let pairs = [
            ("data/records/host/old", "1"),
            ("staged/00000000", r#"{"records/host/old": nu"#),
            ("staged/00000001", r#"ll, "records/host/a/b": "2"}"#),
            ("staged/complete", ""),
        ];
        for length in 1..=4 {
            let keys = decode(&pairs[..length]).unwrap().records.into_iter().map(|it| it.key);
            assert_eq!(Vec::from_iter(keys), [if length == 4 { "a/b" } else { "old" }]);
        }
    }

    #[test]
    fn a_damaged_or_newer_store_is_refused_with_the_key() {
        for (pair, cause) in [
            (("data/records/host/a", "{"), "/secap/data/records/host/a in etcd is damaged"),
            (("data/key", "short"), "/secap/data/key in etcd is damaged"),
            (("data/schema", "2"), "from a newer secap"),
        ] {
            assert!(decode(&[pair]).err().unwrap().to_string().contains(cause), "{cause}");
        }
    }
}
