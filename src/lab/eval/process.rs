//! What the kernel and the allocator have counted for a process.

use std::{fs, time::Duration};

use anyhow::{Context, Result};

fn read(pid: u32, file: &str) -> Result<String> {
    let path = format!("/proc/{pid}/{file}");
    fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))
}

/// The first number on the line that starts with `label`.
fn number_after(text: &str, label: &str) -> Result<u64> {
    let rest = text.lines().find_map(|line| line.trim_start().strip_prefix(label));
    let word = rest.and_then(|rest| rest.split_whitespace().next());
    Ok(word.with_context(|| format!("the kernel reports no {label}"))?.parse()?)
}

/// Bytes over the loopback interface of the process's network, headers included.
pub fn loopback_bytes(pid: u32) -> Result<u64> {
    number_after(&read(pid, "net/dev")?, "lo:")
}

pub fn peak_memory_mib(pid: u32) -> Result<f64> {
    Ok(number_after(&read(pid, "status")?, "VmHWM:")? as f64 / 1024.0)
}

pub fn available_memory_mib() -> Result<u64> {
    Ok(number_after(&fs::read_to_string("/proc/meminfo")?, "MemAvailable:")? / 1024)
}

/// The other processes that its parent started. Those of a testbed's controller are the switches.
pub fn siblings(pid: u32) -> Result<Vec<u32>> {
    let parent = |pid| number_after(&read(pid, "status")?, "PPid:");
    let ours = parent(pid)?;
    let all =
        fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(all.filter(|&other| other != pid && parent(other).is_ok_and(|it| it == ours)).collect())
}

pub fn cpu_time(pid: u32) -> Result<Duration> {
    let clock = nix::time::ClockId::pid_cpu_clock_id(nix::unistd::Pid::from_raw(pid.try_into()?))?;
    Ok(clock.now()?.into())
}

/// The bytes that this process has allocated and not freed, where the C library tells.
#[allow(unsafe_code)]
pub fn heap_bytes() -> Option<usize> {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no arguments, and only reads the allocator's counters.
    return Some(unsafe { libc::mallinfo2() }).map(|heap| heap.uordblks + heap.hblkhd);
    #[cfg(not(target_env = "gnu"))]
    None
}
