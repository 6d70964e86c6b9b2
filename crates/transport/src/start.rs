//! Why a layer does not start.

use crate::ServiceTaken;

/// A layer did not start.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The layer already runs on this transport.
    #[error(transparent)]
    Service(#[from] ServiceTaken),
    /// The layer's `Config` cannot work.
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
}

/// A field of a `Config` has a value that cannot work.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the setting `{name}` of {part} {fault}")]
#[non_exhaustive]
pub struct InvalidSetting {
    /// The name of the field.
    pub name: &'static str,
    /// What the `Config` is for, such as "the transport".
    part: &'static str,
    /// The end of the sentence, such as "cannot be 0".
    fault: String,
}

/// The error that reads "the setting `name` of `part` `fault`".
pub fn invalid_setting(
    part: &'static str,
    name: &'static str,
    fault: impl Into<String>,
) -> InvalidSetting {
    InvalidSetting { name, part, fault: fault.into() }
}
