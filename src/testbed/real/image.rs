//! An image made of the `secap` program and this machine's own tools, which needs no registry.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use super::files::quote;

/// The containers' start scripts use these.
const NEEDED: &[&str] = &["sh", "grep", "sleep"];

/// These are included if the machine has them.
const USEFUL: &[&str] = &[
    "arping", "cat", "echo", "ethtool", "false", "ip", "iperf3", "ls", "nc", "ping", "ss",
    "tcpdump", "timeout", "true", "udhcpc",
];

/// tcpdump changes to a user of its own name, and fails if there is none.
const USERS: &str = "root:x:0:0::/:/bin/sh\ntcpdump:x:72:72::/:/bin/false\n";

/// Makes the image `name`, with `label`. Its files are staged as links in a directory under `dir`.
pub fn import(secap: &Path, dir: &Path, name: &str, label: &str) -> Result<()> {
    let mut programs = BTreeMap::from([("secap", std::path::absolute(secap)?)]);
    for &tool in NEEDED {
        programs.insert(tool, find(tool).with_context(|| format!("{tool} is not on PATH"))?);
    }
    programs.extend(USEFUL.iter().filter_map(|&tool| Some((tool, find(tool)?))));
    let libraries = libraries(programs.values())?;

    let root = tempfile::tempdir_in(dir)?;
    let link = |from: &Path, to: &Path| {
        let to = root.path().join(to.strip_prefix("/").unwrap_or(to));
        to.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| symlink(from, to))
    };
    programs.iter().try_for_each(|(name, path)| link(path, &Path::new("bin").join(name)))?;
    libraries.iter().try_for_each(|path| link(path, path))?;
    ["etc", "tmp"].iter().try_for_each(|name| fs::create_dir_all(root.path().join(name)))?;
    fs::write(root.path().join("etc/passwd"), USERS)?;

    // The image has no ld.so.cache, so the loader must be told where the libraries are.
    let folders: BTreeSet<_> = libraries.iter().filter_map(|path| path.parent()).collect();
    let search = format!("ENV LD_LIBRARY_PATH={:?}", env::join_paths(folders)?);

    let mut tar = Command::new("tar");
    tar.args(["-c", "-h", "-f", "-", "."]).current_dir(&root).stdout(Stdio::piped());
    let mut tar = tar.spawn().context("cannot run tar")?;
    let imported = Command::new("docker")
        .args(["import", "--change", &search, "--change", &format!("LABEL {label}"), "-", name])
        .stdin(tar.stdout.take().context("tar has no pipe")?)
        .output();
    let (packed, imported) = (tar.wait()?, imported.context("cannot run docker")?);
    let complaint = String::from_utf8_lossy(&imported.stderr);
    ensure!(imported.status.success(), "`docker import` failed{}", quote(&complaint));
    ensure!(packed.success(), "tar failed ({packed})");
    Ok(())
}

/// Looks on PATH, and then in the folders that some systems leave out of it.
fn find(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.filter(|folder| folder.is_absolute()).map(|folder| folder.join(program)).find(|path| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    })
}

/// The shared libraries that the programs load, and their loader.
fn libraries<'a>(programs: impl Iterator<Item = &'a PathBuf>) -> Result<BTreeSet<PathBuf>> {
    let mut found = BTreeSet::new();
    for program in programs {
        // ldd fails on a static program, which needs no library.
        let listing = Command::new("ldd").arg(program).output().context("cannot run ldd")?;
        found.extend(paths_in(&String::from_utf8_lossy(&listing.stdout)));
    }
    Ok(found)
}

/// Each line of ldd's output is `NAME => PATH (ADDRESS)` or `PATH (ADDRESS)`.
fn paths_in(listing: &str) -> impl Iterator<Item = PathBuf> {
    let lines = listing.lines().filter_map(|line| line.rsplit_once(" (0x"));
    let names = lines.flat_map(|(names, _)| names.trim().split(" => "));
    names.filter(|name| name.starts_with('/')).map(PathBuf::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_files_are_taken_from_ldd() {
        let listing = "\tlinux-vdso.so.1 (0x00007ffd)\n\
                       \tlibc.so.6 => /opt/my libs/libc.so.6 (0x00007f10)\n\
                       \tlibgone.so => not found\n\
                       \t/lib64/ld-linux-x86-64.so.2 (0x00007f11)\n";
        let expected = ["/opt/my libs/libc.so.6", "/lib64/ld-linux-x86-64.so.2"];
        assert!(paths_in(listing).eq(expected.map(PathBuf::from)));
    }
}
