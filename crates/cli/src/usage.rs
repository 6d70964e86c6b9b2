//! The error that ends a command with the exit status for wrong usage.

/// The command was called wrongly, in a way that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub(crate) String);
