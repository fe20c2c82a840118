//! The SQLite file that holds the controller's records and events.

use std::{collections::BTreeMap, fs, path::Path, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, params};
use serde::Serialize;

use super::dir;
use crate::control::{api::Event, detail::EventDetail, io::Record};

/// "SCAP": tells our files from other SQLite files.
const APPLICATION_ID: i32 = 0x5343_4150;
const SCHEMA_VERSION: i32 = 1;
const SCHEMA: &str = "
    CREATE TABLE records (
        kind TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (kind, key)
    ) STRICT, WITHOUT ROWID;
    CREATE TABLE events (id INTEGER PRIMARY KEY, event TEXT NOT NULL) STRICT;";

/// An event and its number. Numbers rise by one, across restarts too.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Logged {
    pub id: u64,
    #[serde(flatten)]
    pub event: Event,
}

/// As [`Logged`], with the event in full.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct LoggedDetail {
    pub id: u64,
    #[serde(flatten)]
    pub event: EventDetail,
}

impl From<LoggedDetail> for Logged {
    fn from(LoggedDetail { id, event }: LoggedDetail) -> Self {
        Self { id, event: event.view }
    }
}

/// New values by kind and key; `None` deletes.
pub type Changes = BTreeMap<(String, String), Option<serde_json::Value>>;

/// What a store held when it was opened.
pub struct Contents {
    pub records: Vec<Record>,
    pub last_event: u64,
}

pub struct Store(Connection);

impl Store {
    /// Opens or creates the store. Nothing is written to one that does not pass every check.
    pub fn open(path: &Path) -> Result<(Self, Contents)> {
        if !path.try_exists().with_context(|| format!("cannot reach {}", path.display()))? {
            create(path)?;
        }
        let contents = Self::read_only(path)?.verify(path)?;
        let open = || -> rusqlite::Result<Connection> {
            let db = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
            Ok(db)
        };
        Ok((Self(open().map_err(|error| explain(path, error))?), contents))
    }

    pub fn read_only(path: &Path) -> Result<Self> {
        let db = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY);
        Ok(Self(db.map_err(|error| explain(path, error))?))
    }

    pub fn verify(&self, path: &Path) -> Result<Contents> {
        let failed = |error| explain(path, error);
        let pragma = |name| self.0.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
        if pragma("application_id").map_err(failed)? != APPLICATION_ID {
            return Err(damaged(path, "it is empty, or another program's"));
        }
        let version = pragma("user_version").map_err(failed)?;
        ensure!(
            version <= SCHEMA_VERSION,
            "the store {} is from a newer secap: its schema is {version}, ours {SCHEMA_VERSION}\n  \
             help: run that version, or restore a backup made by this one",
            path.display()
        );
        let health: String =
            self.0.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
        if health != "ok" {
            return Err(damaged(path, health.lines().last().unwrap_or_default()));
        }
        self.contents().map_err(|error| damaged(path, format_args!("{error:#}")))
    }

    fn contents(&self) -> Result<Contents> {
        let mut select = self.0.prepare("SELECT kind, key, value FROM records")?;
        let records = select.query_and_then([], |row| -> Result<Record> {
            let (kind, key): (String, String) = (row.get(0)?, row.get(1)?);
            let value = serde_json::from_str(row.get_ref(2)?.as_str()?)
                .with_context(|| format!("in the {kind} record {key}"))?;
            Ok(Record { kind, key, value: Some(value) })
        })?;
        let records = records.collect::<Result<_>>()?;
        let last: Option<i64> =
            self.0.query_row("SELECT max(id) FROM events", [], |row| row.get(0))?;
        Ok(Contents { records, last_event: last.unwrap_or(0).try_into()? })
    }

    /// Puts everything on disk or nothing, and forgets all but the newest `keep` events.
    pub fn commit(&mut self, changes: &Changes, events: &[LoggedDetail], keep: u32) -> Result<()> {
        self.write(false, changes, events, keep)
    }

    /// As [`commit`](Self::commit), and deletes every other record.
    pub fn replace(&mut self, all: &Changes, events: &[LoggedDetail], keep: u32) -> Result<()> {
        self.write(true, all, events, keep)
    }

    fn write(
        &mut self,
        afresh: bool,
        changes: &Changes,
        events: &[LoggedDetail],
        keep: u32,
    ) -> Result<()> {
        let mut attempt = || -> Result<()> {
            let db = self.0.transaction()?;
            if afresh {
                db.execute("DELETE FROM records", [])?;
            }
            for ((kind, key), value) in changes {
                match value {
                    Some(value) => db
                        .prepare_cached("INSERT OR REPLACE INTO records VALUES (?, ?, ?)")?
                        .execute([kind, key, &value.to_string()])?,
                    None => db
                        .prepare_cached("DELETE FROM records WHERE kind = ? AND key = ?")?
                        .execute([kind, key])?,
                };
            }
            for LoggedDetail { id, event } in events {
                db.prepare_cached("INSERT OR REPLACE INTO events VALUES (?, ?)")?
                    .execute(params![*id as i64, serde_json::to_string(event)?])?;
            }
            if let Some(newest) = events.last() {
                db.prepare_cached("DELETE FROM events WHERE id <= ?")?
                    .execute([newest.id as i64 - i64::from(keep)])?;
            }
            Ok(db.commit()?)
        };
        // SQLite's chain of causes only repeats its message.
        attempt().map_err(|error| anyhow!("{error}"))
    }

    /// Up to `limit` events that follow the one numbered `after`.
    pub fn events(&self, after: u64, limit: usize) -> Result<Vec<LoggedDetail>> {
        let mut select =
            self.0.prepare("SELECT id, event FROM events WHERE id > ? ORDER BY id LIMIT ?")?;
        let bounds = [after.try_into().unwrap_or(i64::MAX), limit as i64];
        let events = select.query_and_then(bounds, |row| {
            let id: u64 = row.get::<_, i64>(0)?.try_into()?;
            let event = serde_json::from_str(row.get_ref(1)?.as_str()?)
                .with_context(|| format!("event {id} in the store is damaged"))?;
            Ok(LoggedDetail { id, event })
        })?;
        events.collect()
    }
}

/// Copies the store of `state_dir` to a new file, whether or not its controller runs.
pub fn backup(state_dir: &Path, to: &Path) -> Result<()> {
    let path = state_dir.join(dir::STORE);
    if !path.try_exists().with_context(|| format!("cannot reach {}", path.display()))? {
        bail!(
            "there is no store in {}\n  help: name its directory with --dir",
            state_dir.display()
        );
    }
    ensure!(!to.exists(), "{} exists already\n  help: name a new file", to.display());
    let store = Store::read_only(&path)?;
    store.verify(&path)?;
    dir::create(to, |draft| {
        let draft = draft.to_str().context("its path is not UTF-8")?;
        store.0.execute("VACUUM INTO ?", [draft]).map(drop).map_err(|error| anyhow!("{error}"))
    })
}

fn connect(path: &Path, access: OpenFlags) -> rusqlite::Result<Connection> {
    let db = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    db.busy_timeout(Duration::from_secs(5))?;
    Ok(db)
}

fn create(path: &Path) -> Result<()> {
    // SQLite would replay an orphaned log into the new file.
    let log = path.with_extension("db-wal");
    if fs::metadata(&log).is_ok_and(|log| log.len() > 0) {
        return Err(damaged(path, format_args!("it is missing, though {} is not", log.display())));
    }
    dir::create(path, |draft| {
        let db = connect(draft, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        db.execute_batch(&format!(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = OFF;
             PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {SCHEMA_VERSION};
             {SCHEMA} PRAGMA journal_mode = WAL"
        ))?;
        Ok(db.close().map_err(|(_, error)| error)?)
    })
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> anyhow::Error {
    anyhow!(
        "the store {0} is damaged: {cause}\n  help: move {0}* away, then put a backup in its \
         place or start without one",
        path.display()
    )
}

fn explain(path: &Path, error: rusqlite::Error) -> anyhow::Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => damaged(path, error),
        _ => anyhow!("cannot open the store {}: {error}", path.display()),
    }
}

#[cfg(test)]
impl Store {
    /// Makes writes fail as they do on a full disk, once the file has this many pages.
    pub fn limit_pages(&self, pages: u32) {
        self.0.pragma_update(None, "max_page_count", pages).unwrap();
    }
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use serde_json::json;
    use tempfile::TempDir;

    use super::*;
    use crate::{control::api::Severity, daemon::journal::notice};

    fn change(key: &str, value: Option<serde_json::Value>) -> Changes {
        [(("mode".into(), key.into()), value)].into()
    }

    fn filled() -> (TempDir, PathBuf, Store) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(dir::STORE);
        let (mut store, _) = Store::open(&path).unwrap();
        let event =
            |id| LoggedDetail { id, event: notice(Severity::Info, "test", "x".repeat(500)).into() };
        let events: Vec<_> = (1..=50).map(event).collect();
        store.commit(&change("gone", Some(json!(1))), &events, 40).unwrap();
        store.commit(&change("gone", None), &[], 40).unwrap();
        store.commit(&change("s1:1", Some(json!("secure"))), &[], 40).unwrap();
        (dir, path, store)
    }

    #[test]
    fn a_backup_of_an_open_store_has_its_records_and_newest_events() {
        let (dir, _, _still_open) = filled();
        let copy = dir.path().join("copy.db");
        backup(dir.path(), &copy).unwrap();
        assert!(backup(dir.path(), &copy).unwrap_err().to_string().contains("exists already"));

        let (store, contents) = Store::open(&copy).unwrap();
        let value = Some(json!("secure"));
        assert_eq!(contents.records, [Record { kind: "mode".into(), key: "s1:1".into(), value }]);
        assert_eq!(contents.last_event, 50);
        let kept = store.events(0, 100).unwrap();
        assert!(kept.iter().map(|logged| logged.id).eq(11..=50));
    }

    #[test]
    fn a_damaged_or_newer_store_is_refused_and_left_as_it_is() {
        let (_dir, path, store) = filled();
        drop(store);
        let good = fs::read(&path).unwrap();
        let patched = |at: usize, bytes: &[u8]| {
            let mut file = good.clone();
            file[at..at + bytes.len()].copy_from_slice(bytes);
            file
        };
        let value = good.windows(8).position(|text| text == b"\"secure\"").unwrap();
        for (file, cause) in [
            (Vec::new(), "it is empty"),
            (b"modes: secure\n".repeat(20), "damaged: file is not a database"),
            (good[..good.len() / 2].to_vec(), "damaged"),
            (patched(8192, &[0xff; 64]), "damaged"),
            (patched(value, b"{"), "in the mode record s1:1"),
            (patched(60, &[0, 0, 0, 2]), "from a newer secap"),
            (patched(68, b"ELSE"), "another program's"),
        ] {
            fs::write(&path, &file).unwrap();
            let error = Store::open(&path).err().unwrap().to_string();
            assert!(error.contains(cause), "{error}");
            assert!(fs::read(&path).unwrap() == file, "{cause}: the file changed");
        }
    }
}
