//! A duration as it goes on the wire.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// A duration in whole milliseconds. One of over 49 days is cut to that.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Millis(u32);

impl Millis {
    pub(super) fn between(then: Instant, now: Instant) -> Self {
        let millis = now.duration_since(then).as_millis();
        Self(millis.try_into().unwrap_or(u32::MAX))
    }

    pub(super) fn get(self) -> Duration {
        Duration::from_millis(self.0.into())
    }
}
