//! The memory and the CPU time that a process uses. This reads `/proc`, so it needs Linux.

use std::{fs, process};

use anyhow::{Context, Result};

/// The unit of the times in `/proc`, which proc(5) calls `USER_HZ`.
const TICKS_PER_SECOND: f64 = 100.0;

/// The numbers that proc(5) gives the fields `utime` and `cutime` of a process's `stat`. Each is
/// followed by the matching time in the kernel.
const OWN_TIME_FIELD: usize = 14;
const CHILDREN_TIME_FIELD: usize = 16;

/// The bytes on one line of a process's status, such as `VmRSS:`.
pub fn memory_of(process: u32, key: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(key));
    let kib: u64 = line.context("the process has ended")?.trim_end_matches("kB").trim().parse()?;
    Ok(kib * 1024)
}

/// The CPU time of all children of this process that have ended and been waited for.
pub fn children_cpu_seconds() -> Result<f64> {
    user_and_system_seconds(process::id(), CHILDREN_TIME_FIELD)
}

/// The CPU time that all threads of a process have used.
pub(super) fn cpu_seconds_of(process: u32) -> Result<f64> {
    user_and_system_seconds(process, OWN_TIME_FIELD)
}

fn user_and_system_seconds(process: u32, user_field: usize) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;

    // Field 2 is the program's name in brackets, and may hold spaces. So the count starts at 3.
    let (_, from_third_field) = stat.rsplit_once(") ").context("no name in the process's stat")?;
    let mut ticks = 0.0;
    for field in from_third_field.split(' ').skip(user_field - 3).take(2) {
        ticks += field.parse::<f64>()?;
    }
    Ok(ticks / TICKS_PER_SECOND)
}
