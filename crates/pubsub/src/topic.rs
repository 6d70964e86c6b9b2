//! The label on a message.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

const MAX_LEN: usize = 255;
/// The start of the topics that Dunlin's own layers use.
const RESERVED_PREFIX: &str = "dunlin/";

/// A topic: 1 to 255 bytes of text with no control character. Clones are cheap.
///
/// The layers above use topics that start with `dunlin/`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Topic(Arc<str>);

/// The text is not a valid [`Topic`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a topic has 1 to {MAX_LEN} bytes, and no control character")]
#[non_exhaustive]
pub struct InvalidTopic;

impl Topic {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it starts with `dunlin/`.
    pub fn is_reserved(&self) -> bool {
        self.0.starts_with(RESERVED_PREFIX)
    }
}

impl FromStr for Topic {
    type Err = InvalidTopic;

    fn from_str(text: &str) -> Result<Self, InvalidTopic> {
        if !(1..=MAX_LEN).contains(&text.len()) || text.contains(char::is_control) {
            return Err(InvalidTopic);
        }
        Ok(Self(text.into()))
    }
}

impl TryFrom<String> for Topic {
    type Error = InvalidTopic;

    fn try_from(text: String) -> Result<Self, InvalidTopic> {
        text.parse()
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
