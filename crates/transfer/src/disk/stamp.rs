//! Tells that a file has changed, without reading it.

use std::{
    fs::File,
    io,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cap_std::fs::Metadata;
use serde::{Deserialize, Serialize};

use super::platform;

/// What changes whenever a file does. Times are in nanoseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "StoredStamp", into = "StoredStamp")]
pub struct Stamp {
    pub(crate) len: u64,
    /// When the content was last modified. Programs can set this to any time.
    pub(crate) modified: i64,
    /// When anything about the file last changed. No program can set this back.
    pub(crate) changed: i64,
}

/// A stamp is stored without the names of its fields, because there is one for each file.
type StoredStamp = (u64, i64, i64);

impl Stamp {
    /// The stamp of the file that has this metadata.
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            len: metadata.len(),
            modified: metadata.modified().map_or(0, |time| nanos(time.into_std())),
            changed: platform::change_time(metadata),
        }
    }

    /// The present stamp of an open file.
    pub fn of_file(file: &File) -> io::Result<Self> {
        Ok(Self::of(&Metadata::from_file(file)?))
    }

    /// Whether the content was last modified before `time`.
    pub fn was_modified_before(self, time: SystemTime) -> bool {
        self.modified < nanos(time)
    }

    /// Whether this file last changed no later than `slack` after the `other` did.
    pub(crate) fn changed_within(self, slack: Duration, other: Self) -> bool {
        self.latest_time() <= other.latest_time().saturating_add(slack.as_nanos() as i64)
    }

    fn latest_time(self) -> i64 {
        self.modified.max(self.changed)
    }
}

impl From<StoredStamp> for Stamp {
    fn from((len, modified, changed): StoredStamp) -> Self {
        Self { len, modified, changed }
    }
}

impl From<Stamp> for StoredStamp {
    fn from(stamp: Stamp) -> Self {
        (stamp.len, stamp.modified, stamp.changed)
    }
}

fn nanos(time: SystemTime) -> i64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i64,
        Err(before) => (before.duration().as_nanos() as i64).wrapping_neg(),
    }
}
