//! The testbeds on this machine, found by their supervisors' command lines, which anyone may read.

use std::{
    ffi::OsStr,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use nix::unistd::{Uid, User, geteuid};

pub struct Running {
    pub dir: PathBuf,
    pub pid: u32,
    pub user: String,
    pub is_ours: bool,
}

impl Running {
    pub fn all() -> Vec<Self> {
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let mut all: Vec<_> = processes.filter_map(|entry| Self::at(&entry.path())).collect();
        // A child that has yet to become its own program has its parent's command line.
        all.sort_by(|one, other| (&one.dir, one.pid).cmp(&(&other.dir, other.pid)));
        all.dedup_by(|later, first| later.dir == first.dir);
        all
    }

    fn at(process: &Path) -> Option<Self> {
        let pid = process.file_name()?.to_str()?.parse().ok()?;
        let line = fs::read(process.join("cmdline")).ok()?;
        let words: Vec<&[u8]> = line.split(|&byte| byte == 0).collect();
        let [_, b"--dir", dir, b"testbed", b"supervise", ..] = words[..] else { return None };
        let status = fs::read_to_string(process.join("status")).ok()?;
        let uid = status
            .lines()
            .find_map(|line| line.strip_prefix("Uid:")?.split_whitespace().next()?.parse().ok());
        let uid = Uid::from_raw(uid?);
        let user = User::from_uid(uid).ok().flatten().map_or(format!("#{uid}"), |user| user.name);
        Some(Self { dir: OsStr::from_bytes(dir).into(), pid, user, is_ours: uid == geteuid() })
    }
}
