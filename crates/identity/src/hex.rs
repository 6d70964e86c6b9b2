//! The error for a key or a hash that is not written as 64 hex digits.

/// The text is not 64 hex digits.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected 64 hex digits")]
#[non_exhaustive]
pub struct InvalidHex;
