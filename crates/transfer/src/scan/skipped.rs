//! What a scan had to leave out.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Something in a folder that cannot be transferred.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Skipped {
    /// Its path from the top of the folder.
    pub path: String,
    /// Why, as the rest of a sentence that starts with the path.
    pub reason: String,
}

impl Skipped {
    /// Says that `path` was left out, and why.
    pub fn new(path: &str, reason: &str) -> Self {
        Self { path: path.to_owned(), reason: reason.to_owned() }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.path, self.reason)
    }
}
