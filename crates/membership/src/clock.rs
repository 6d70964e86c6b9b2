//! The wall clock, for the times that must keep their meaning across a restart.

use std::time::{Duration, UNIX_EPOCH};

/// The time since 1970, or 0 on a clock that is set before that.
pub(crate) fn unix_time() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}
