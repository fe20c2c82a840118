//! The state directory: its lock, the key and the socket's address.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{ErrorKind, Read, Write},
    os::{
        fd::AsRawFd,
        unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tempfile::NamedTempFile;

use crate::control::io::Key;

pub const SOCKET: &str = "api.sock";
pub const STORE: &str = "store.db";
/// Says that the store is a copy of the one in etcd.
pub const COPY_MARK: &str = "store.etcd";
const KEY: &str = "key";
const LOCK: &str = "controller.lock";

/// Every file that a controller keeps in its state directory.
pub const FILES: &[&str] = &[SOCKET, STORE, "store.db-wal", "store.db-shm", COPY_MARK, KEY, LOCK];

/// How long a controller that was just killed may take to let go of the lock.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// Creates the directory, and keeps other controllers out of it until the result is dropped.
pub fn lock(dir: &Path) -> Result<File> {
    let path = dir.join(LOCK);
    let open = || {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        File::options().create(true).append(true).mode(0o600).open(&path)
    };
    let mut file = open().map_err(|error| {
        anyhow!(
            "cannot use the state directory {}: {error}\n  help: choose another with --dir",
            dir.display()
        )
    })?;
    let started = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_PATIENCE => {
                thread::sleep(Duration::from_millis(20));
            }
            Err(TryLockError::WouldBlock) => bail!(
                "a controller (process {}) already runs in {}\n  \
                 help: stop it, or give this one its own --dir",
                fs::read_to_string(&path).unwrap_or_default().trim(),
                dir.display()
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
        }
    }
    // The number is only for the message above, so a full disk need not stop us here.
    let _ = file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id()));
    Ok(file)
}

/// Reads the key, or makes one on the first run.
pub fn key(dir: &Path) -> Result<Key> {
    if let Some(key) = read_key(dir)? {
        return Ok(key);
    }
    let key = Key(rand::random());
    replace_key(dir, &key)?;
    Ok(key)
}

/// Makes this the directory's key.
pub fn replace_key(dir: &Path, key: &Key) -> Result<()> {
    let path = dir.join(KEY);
    match read_key(dir)? {
        Some(old) if old.0 == key.0 => return Ok(()),
        Some(_) => fs::remove_file(&path)
            .with_context(|| format!("cannot replace the key {}", path.display()))?,
        None => {}
    }
    create(&path, |draft| Ok(fs::write(draft, hex::encode(key.0) + "\n")?))
}

pub fn read_key(dir: &Path) -> Result<Option<Key>> {
    let path = dir.join(KEY);
    let unreadable = || format!("cannot read the key {}", path.display());
    let file = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        file => file.with_context(unreadable)?,
    };
    ensure!(
        file.metadata()?.mode() & 0o077 == 0,
        "other users have access to the key {0}\n  help: run `chmod 600 {0}`",
        path.display()
    );
    let mut text = Vec::new();
    file.take(1024).read_to_end(&mut text).with_context(unreadable)?;
    let mut key = [0; 32];
    ensure!(
        hex::decode_to_slice(text.trim_ascii(), &mut key).is_ok(),
        "the key {} is not 64 hexadecimal digits\n  help: restore it, or remove it to get a new one",
        path.display()
    );
    Ok(Some(Key(key)))
}

/// Makes a new owner-only file that is either whole and on disk, or absent.
pub fn create(path: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let attempt = || -> Result<()> {
        let path = std::path::absolute(path)?;
        let dir = path.parent().context("it is a directory")?;
        let draft = NamedTempFile::new_in(dir)?;
        fill(draft.path())?;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(&path).map_err(|error| error.error)?;
        Ok(File::open(dir)?.sync_all()?)
    };
    attempt().with_context(|| format!("cannot create {}", path.display()))
}

/// A name for the socket that fits the 108 bytes of a socket address, however deep the directory.
pub struct SocketAddress {
    pub path: String,
    _dir: Option<File>,
}

impl SocketAddress {
    pub fn new(dir: &Path) -> std::io::Result<Self> {
        let direct: PathBuf = std::path::absolute(dir)?.join(SOCKET);
        if let Some(path) = direct.to_str().filter(|path| path.len() < 108) {
            return Ok(Self { path: path.into(), _dir: None });
        }
        let dir = File::open(dir)?;
        Ok(Self { path: format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()), _dir: Some(dir) })
    }
}

#[cfg(test)]
mod tests {
    use std::{fs::Permissions, os::unix::fs::PermissionsExt};

    use super::*;

    #[test]
    fn the_key_is_made_once_and_kept_private() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(KEY);
        assert_eq!(key(dir.path()).unwrap().0, key(dir.path()).unwrap().0);
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);

        let refusal = || key(dir.path()).err().unwrap().to_string();
        fs::write(&path, "short").unwrap();
        assert!(refusal().contains("not 64 hexadecimal digits"));
        fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
        assert!(refusal().contains("chmod 600"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "short");
    }
}
