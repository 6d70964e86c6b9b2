//! Waits for an event, with a deadline.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

/// How long anything that is waited for may take, on a machine that is busy.
pub const PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Tries until `attempt` succeeds, or else returns its last error.
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => thread::sleep(RETRY_PAUSE),
            result => return result,
        }
    }
}

/// Waits until something is so. An error counts as "not yet".
pub fn wait_until(mut is_so: impl FnMut() -> Result<bool>) -> Result<()> {
    eventually(|| {
        ensure!(is_so()?, "it has not happened");
        Ok(())
    })
}
