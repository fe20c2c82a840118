//! What a testbed keeps in the state directory.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{DirBuilderExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use super::{Plan, docker::Docker};
use crate::{config::Settings, daemon};

/// The supervisor's log. No host or switch can have this name.
pub const OWN_LOG: &str = "_supervisor";

const SOCKET: &str = "testbed.sock";
const VERSION: u32 = 1;

/// Marks everything in the directory as a testbed's, and says what to clear away.
#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    docker: bool,
}

#[derive(Clone)]
pub struct Files(PathBuf);

impl Files {
    pub fn new(dir: &Path) -> Result<Self> {
        let path = dir.canonicalize().or_else(|_| std::path::absolute(dir));
        path.map(Self).with_context(|| format!("cannot use {dir:?} as the state directory"))
    }

    pub fn dir(&self) -> &Path {
        &self.0
    }

    pub fn record(&self) -> PathBuf {
        self.0.join("testbed.json")
    }

    /// The controller's configuration.
    pub fn config(&self) -> PathBuf {
        self.0.join("testbed.yaml")
    }

    /// Holds a directory for each node that needs files.
    pub fn switches(&self) -> PathBuf {
        self.0.join("testbed.d")
    }

    /// This machine's /etc/hosts, with the names of the testbed's hosts before its own.
    pub fn hosts(&self) -> PathBuf {
        self.0.join("testbed.hosts")
    }

    fn logs(&self) -> PathBuf {
        self.0.join("logs")
    }

    /// Makes the directory, for its owner only.
    pub fn create(&self) -> Result<()> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.logs()).map_err(|error| {
            anyhow!(
                "cannot use the state directory {}: {error}\n  help: choose another with --dir",
                self.0.display()
            )
        })
    }

    pub fn log(&self, node: &str) -> PathBuf {
        self.logs().join(format!("{node}.log"))
    }

    pub fn append(&self, node: &str) -> Result<File> {
        let path = self.log(node);
        let file = File::options().create(true).append(true).open(&path);
        file.with_context(|| format!("cannot write {}", path.display()))
    }

    /// The last lines of a log, to end a message with.
    pub fn tail(&self, node: &str) -> String {
        let text = fs::read(self.log(node)).unwrap_or_default();
        quote(&String::from_utf8_lossy(&text))
    }

    /// The lock that a supervisor holds for as long as it lives, unless one does.
    pub fn lock(&self) -> Result<Option<File>> {
        self.create()?;
        let path = self.logs();
        let dir = File::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
        match dir.try_lock() {
            Ok(()) => Ok(Some(dir)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).context("cannot lock the testbed"),
        }
    }

    /// Takes the directory for a new testbed, and returns its lock.
    pub fn claim(&self, plan: &Plan, settings: &Settings) -> Result<File> {
        let dir = self.0.display();
        let Some(lock) = self.lock()? else {
            bail!(
                "a testbed is already running in {dir}\n  \
                 help: end it with `secap testbed down`, or pick another directory with --dir"
            );
        };
        self.clear()?;
        if let Some(file) = self.made().find(|file| file.exists()) {
            bail!(
                "{} is not a testbed's, and a testbed would replace it\n  \
                 help: give the testbed a directory of its own with --dir",
                file.display()
            );
        }
        let nodes = plan.topology.switches().map(|switch| switch.as_str());
        for node in nodes.chain([super::CONTROLLER]) {
            absent(fs::remove_file(self.log(node)))?;
        }
        let record = Record { version: VERSION, docker: plan.docker.is_some() };
        let config = serde_saphyr::to_string(settings)?;
        fs::write(self.record(), serde_json::to_vec(&record)?)
            .and_then(|()| fs::write(self.config(), config))
            .and_then(|()| fs::write(self.hosts(), hosts_file(plan)))
            .with_context(|| format!("cannot write to {dir}"))?;
        Ok(lock)
    }

    /// Removes what a testbed made, its containers too, but not its logs. The caller has the lock.
    pub fn clear(&self) -> Result<()> {
        let path = self.record();
        let Some(text) = absent(fs::read(&path))? else { return Ok(()) };
        let record: Record = serde_json::from_slice(&text)
            .with_context(|| format!("{} is not a testbed's record", path.display()))?;
        ensure!(record.version == VERSION, "{} is from a newer secap", path.display());
        if record.docker {
            Docker::new(&self.0).remove_all()?;
        }
        for path in self.made().chain([path]) {
            let removed =
                if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
            absent(removed).with_context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(())
    }

    fn made(&self) -> impl Iterator<Item = PathBuf> {
        let controllers = daemon::FILES.iter().map(|name| self.0.join(name));
        controllers.chain([self.config(), self.hosts(), self.switches(), self.0.join(SOCKET)])
    }

    pub fn listen(&self) -> io::Result<UnixListener> {
        let listener = self.at_socket(UnixListener::bind)?;
        fs::set_permissions(self.0.join(SOCKET), fs::Permissions::from_mode(0o600))?;
        Ok(listener)
    }

    pub fn connect(&self) -> io::Result<UnixStream> {
        self.at_socket(UnixStream::connect)
    }

    /// Reaches the socket by a path that is short enough, however deep the directory is.
    fn at_socket<T>(&self, act: fn(String) -> io::Result<T>) -> io::Result<T> {
        let dir = File::open(&self.0)?;
        act(format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()))
    }
}

fn hosts_file(plan: &Plan) -> String {
    let lines = plan
        .topology
        .hosts
        .iter()
        .flat_map(|host| host.ips.iter().map(|net| format!("{}\t{}\n", net.addr(), host.name)));
    lines.chain(fs::read_to_string("/etc/hosts")).collect()
}

/// The last lines of a program's output, to end a message with.
pub fn quote(output: &str) -> String {
    let lines: Vec<_> = output.lines().filter(|line| !line.trim().is_empty()).collect();
    lines[lines.len().saturating_sub(8)..].iter().flat_map(|line| ["\n  | ", line]).collect()
}

fn absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
