//! Whether a state directory's `store.db` is a store of its own, or a copy of the one in etcd.
//!
//! The copy lets a controller show its state without etcd, and `secap backup` work as ever. A store
//! of its own must never be overwritten by a copy, nor a copy by another network's store.

use std::{fs, path::Path};

use anyhow::{Context, Result, bail, ensure};

use crate::{
    control::io::{Key, Record},
    daemon::dir,
};

pub(super) fn is_copy(state_dir: &Path) -> bool {
    state_dir.join(dir::COPY_MARK).exists()
}

/// For a controller that is to use etcd, and has `records` in its directory.
pub fn require_copy_or_empty(state_dir: &Path, records: &[Record]) -> Result<()> {
    ensure!(
        records.is_empty() || is_copy(state_dir),
        "the store is to be in etcd, but {} has one of its own\n  \
         help: move it there with `secap store to-etcd`; if etcd has the network's store already, \
         move store.db* away",
        state_dir.display()
    );
    Ok(())
}

/// Makes sure that the store in etcd, known by its key, is the one that the directory has a copy of.
pub(super) fn require_same_store(state_dir: &Path, in_etcd: Option<&Key>) -> Result<()> {
    if !is_copy(state_dir) {
        return Ok(());
    }
    let place = state_dir.display();
    match (in_etcd, dir::read_key(state_dir)?) {
        (None, _) => bail!(
            "etcd has lost the store that {place} has a copy of; stop the controller, and put the \
             copy back with `secap store to-etcd`"
        ),
        (Some(theirs), Some(ours)) if theirs.0 != ours.0 => bail!(
            "etcd holds another store than the one that {place} has a copy of; check \
             `store.etcd.prefix`, or start in an empty directory"
        ),
        _ => Ok(()),
    }
}

/// From now on the directory follows the store that has this key.
pub(super) fn follow(state_dir: &Path, key: &Key) -> Result<()> {
    dir::replace_key(state_dir, key)?;
    if is_copy(state_dir) {
        return Ok(());
    }
    let note = "The store is in etcd. The records in store.db are a copy.\n";
    dir::create(&state_dir.join(dir::COPY_MARK), |draft| Ok(fs::write(draft, note)?))
}

/// Makes the directory's store its own. Says whether it was a copy.
pub fn leave(state_dir: &Path) -> Result<bool> {
    let mark = state_dir.join(dir::COPY_MARK);
    let was_copy = is_copy(state_dir);
    if was_copy {
        fs::remove_file(&mark).with_context(|| format!("cannot remove {}", mark.display()))?;
    }
    Ok(was_copy)
}
