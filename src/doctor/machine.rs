//! What the controller and the testbed need of this machine.

use std::{env, path::Path};

use anyhow::Result;
use nix::{
    sys::statvfs::statvfs,
    unistd::{AccessFlags, access},
};

use super::{Outcome, Report, kernel};
use crate::daemon::{self, Overview};

const LOW_SPACE_MIB: u64 = 64;

pub fn examine(state_dir: &Path, running: &Result<Overview>) -> Report {
    let mut report = Report::on("machine");
    state(&mut report, state_dir);
    match running {
        Ok(Overview { store_problem: Some(cause), .. }) => {
            report.add("controller", Outcome::Failed, format!("cannot write its store: {cause}"))
        }
        Ok(Overview { role, pid, .. }) => {
            report.add("controller", Outcome::Ok, format!("{role}, process {pid}"))
        }
        Err(error) => {
            let cause = error.to_string();
            report.add("controller", Outcome::Skipped, cause.lines().next().unwrap_or_default())
        }
    };
    match kernel::can_make_network() {
        Ok(()) => report.add("namespaces", Outcome::Ok, "testbeds can be made"),
        Err(error) => report.advise(
            "namespaces",
            Outcome::Warning,
            format!("no testbed can be made: {error}"),
            "run it as root, or allow user namespaces; `secap run` does not need them",
        ),
    }
    for (program, purpose) in [
        ("simple_switch_grpc", "testbed up --target bmv2"),
        ("stratum_bmv2", "testbed up --target stratum"),
        ("docker", "testbed up --docker"),
        ("p4c-bm2-ss", "pipeline build"),
    ] {
        let path = env::var_os("PATH").unwrap_or_default();
        match env::split_paths(&path).map(|dir| dir.join(program)).find(|file| file.is_file()) {
            Some(file) => report.add(program, Outcome::Ok, file.display()),
            None => report.add(program, Outcome::Skipped, format!("not on PATH; for `{purpose}`")),
        };
    }
    report
}

fn state(report: &mut Report, dir: &Path) {
    let existing = dir.ancestors().find(|dir| dir.exists()).unwrap_or(dir);
    if let Err(error) = access(existing, AccessFlags::W_OK | AccessFlags::X_OK) {
        let detail = format!("cannot write to {}: {}", existing.display(), error.desc());
        return report.advise("state", Outcome::Failed, detail, "choose another with --dir");
    }
    let free = statvfs(existing).map(|disk| disk.blocks_available() * disk.fragment_size());
    match (daemon::verify_state(dir), free.map(|bytes| bytes >> 20)) {
        (Err(error), _) => report.add("state", Outcome::Failed, format_args!("{error:#}")),
        (Ok(()), Ok(mib)) if mib < LOW_SPACE_MIB => {
            report.add("state", Outcome::Warning, format!("{} has {mib} MiB free", dir.display()))
        }
        (Ok(()), _) => report.add("state", Outcome::Ok, dir.display()),
    };
}
