//! Network namespaces, and the processes in them.
#![allow(unsafe_code)]

use std::{
    ffi::CString,
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::{ffi::OsStrExt, fs::MetadataExt, process::CommandExt},
    },
    path::Path,
    process::Command,
    sync::Arc,
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
    sys::{
        prctl,
        signal::{SigSet, Signal},
    },
    unistd::{getegid, geteuid, setsid},
};

const NETWORK: CloneFlags = CloneFlags::CLONE_NEWNET;

/// Keeps a network namespace alive.
#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    /// Moves this process, which must have one thread, to a network of its own. Where that takes
    /// a user namespace, returns that too.
    pub fn isolate() -> Result<(Self, Option<OwnedFd>)> {
        let user = match unshare(NETWORK) {
            Err(Errno::EPERM) => {
                let (uid, gid) = (geteuid(), getegid());
                unshare(CloneFlags::CLONE_NEWUSER | NETWORK).context("no user namespace")?;
                fs::write("/proc/self/setgroups", "deny")
                    .and_then(|()| fs::write("/proc/self/uid_map", format!("0 {uid} 1")))
                    .and_then(|()| fs::write("/proc/self/gid_map", format!("0 {gid} 1")))
                    .context("no privileges in a user namespace")?;
                Some(File::open("/proc/self/ns/user")?.into())
            }
            other => other.map(|()| None).context("no network namespace")?,
        };
        Ok((Self::current()?, user))
    }

    pub fn create() -> Result<Self> {
        let home = Self::current()?;
        unshare(NETWORK).context("cannot make a network namespace")?;
        let made = Self::current();
        setns(&home, NETWORK)?;
        made
    }

    pub fn of_process(pid: u32) -> Result<Self> {
        Self::at(&format!("/proc/{pid}/ns/net"))
    }

    fn current() -> Result<Self> {
        Self::at("/proc/thread-self/ns/net")
    }

    fn at(path: &str) -> Result<Self> {
        Ok(Self(File::open(path).with_context(|| format!("cannot open {path}"))?.into()))
    }

    /// Has this thread do something inside. Sockets that it opens stay there.
    pub fn run<T>(&self, act: impl FnOnce() -> Result<T>) -> Result<T> {
        let home = Self::current()?;
        setns(self, NETWORK).context("cannot enter a network namespace")?;
        let result = act();
        setns(&home, NETWORK).context("cannot leave a network namespace")?;
        result
    }

    /// Equal for the same namespace, as long as that lives.
    pub fn identity(&self) -> io::Result<(u64, u64)> {
        self.0.metadata().map(|file| (file.dev(), file.ino()))
    }

    pub fn identity_at(link: &Path) -> io::Result<(u64, u64)> {
        link.metadata().map(|file| (file.dev(), file.ino()))
    }

    /// Makes a command run inside, after joining the `user` namespace that owns this one.
    pub fn host(self, command: &mut Command, user: Option<OwnedFd>) {
        let enter = move || {
            match user.as_ref().map(|user| setns(user, CloneFlags::CLONE_NEWUSER)) {
                // The command is already in it, if it was started by one that is.
                None | Some(Ok(()) | Err(Errno::EINVAL)) => {}
                Some(Err(error)) => return Err(error.into()),
            }
            setns(&self, NETWORK)?;
            // Few programs read /sys/class/net, so a machine that forbids this is still of use.
            let _ = remount_sys();
            Ok(())
        };
        // SAFETY: the closure only makes system calls, and does not allocate.
        unsafe { command.pre_exec(enter) };
    }
}

/// Has /sys list the interfaces of the network that this process is now on.
fn remount_sys() -> nix::Result<()> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, c"/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
    mount(Some(c"sysfs"), c"/sys", Some(c"sysfs"), MsFlags::empty(), NONE)
}

impl From<OwnedFd> for Namespace {
    fn from(descriptor: OwnedFd) -> Self {
        Self(File::from(descriptor).into())
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Shows a command `file` as /etc/hosts, where the machine allows that.
pub fn use_hosts_file(command: &mut Command, file: &Path) -> Result<()> {
    const NONE: Option<&str> = None;
    let file = CString::new(file.as_os_str().as_bytes())?;
    let cover = move || {
        let _ = unshare(CloneFlags::CLONE_NEWNS)
            .and_then(|()| mount(NONE, c"/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE))
            .and_then(|()| {
                mount(Some(file.as_c_str()), c"/etc/hosts", NONE, MsFlags::MS_BIND, NONE)
            });
        Ok(())
    };
    // SAFETY: the closure only makes system calls, and does not allocate.
    unsafe { command.pre_exec(cover) };
    Ok(())
}

/// Makes `setgroups` do nothing and succeed. A user namespace made without privileges refuses it,
/// and programs that believe they are root, such as tcpdump, then give up.
pub fn ignore_setgroups(command: &mut Command) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
    // From linux/audit.h. Another architecture's calls have other numbers.
    let architecture = match std::env::consts::ARCH {
        "x86_64" => 0xc000_003e,
        "aarch64" => 0xc000_00b7,
        _ => return,
    };
    let step = |code: u32, k: u32, jf: u8| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, std::mem::offset_of!(libc::seccomp_data, arch) as u32, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, architecture, 3),
        step(BPF_LD | BPF_W | BPF_ABS, std::mem::offset_of!(libc::seccomp_data, nr) as u32, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_setgroups as u32, 1),
        // An error number of zero is success.
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let install = move || {
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the kernel copies the program, which outlives the call. If it refuses, the
        // command only runs as it would have.
        unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) };
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(install) };
}

/// Keeps the terminal's signals, such as Ctrl-C, from a command.
pub fn own_session(command: &mut Command) {
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
}

/// Makes a command die with the thread that starts it, and unblocks its signals.
pub fn tie_to_parent(command: &mut Command) {
    let tie = || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: the closure only makes system calls, and does not allocate.
    unsafe { command.pre_exec(tie) };
}
