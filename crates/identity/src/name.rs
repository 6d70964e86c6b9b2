//! How a peer describes itself to people: its name and its role.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use unicode_normalization::{UnicodeNormalization, char::is_combining_mark};

/// The longest name, in Unicode characters.
const MAX_CHARS: usize = 64;

/// A peer's name: 1 to 64 letters and digits of any script, with `-`, `_` and spaces allowed
/// between the first and the last. Names need not be unique.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PeerName(String);

/// The text is no [`PeerName`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a name has 1 to 64 letters and digits, with '-', '_' and spaces allowed between them")]
#[non_exhaustive]
pub struct InvalidName;

impl PeerName {
    /// This machine's host name, changed to fit the rules. It is `None` if nothing of it is left.
    pub fn of_host() -> Option<Self> {
        Self::trimmed_to_fit(&gethostname::gethostname().to_string_lossy())
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn trimmed_to_fit(host: &str) -> Option<Self> {
        let without_domain = host.split('.').next()?;
        let label = without_domain.trim_start_matches(|c: char| !c.is_alphanumeric());

        let replace_forbidden = |c| if is_letter(c) || is_separator(c) { c } else { '-' };
        let name: String = label.nfc().map(replace_forbidden).take(MAX_CHARS).collect();

        // The end is trimmed last, because both replacing and cutting can leave a separator there.
        name.trim_end_matches(is_separator).parse().ok()
    }
}

/// Whether `c` is a letter, a digit or a combining mark. Many scripts cannot be written without
/// such marks, Devanagari's virama for one.
fn is_letter(c: char) -> bool {
    c.is_alphanumeric() || is_combining_mark(c)
}

fn is_separator(c: char) -> bool {
    matches!(c, '-' | '_' | ' ')
}

impl FromStr for PeerName {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        // Composing first makes the two ways to type "ë" the same name, of the same length.
        let name: String = text.nfc().collect();
        let valid = name.starts_with(char::is_alphanumeric)
            && name.ends_with(is_letter)
            && name.chars().count() <= MAX_CHARS
            && name.chars().all(|c| is_letter(c) || is_separator(c));
        if valid { Ok(Self(name)) } else { Err(InvalidName) }
    }
}

impl TryFrom<String> for PeerName {
    type Error = InvalidName;

    fn try_from(text: String) -> Result<Self, InvalidName> {
        text.parse()
    }
}

impl fmt::Display for PeerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What a peer is meant for. It is a hint to others and grants nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Hands out work.
    Controller,
    /// Does work.
    Worker,
    /// Does both.
    #[default]
    Dual,
}

/// The text is no [`Role`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a role is controller, worker or dual")]
#[non_exhaustive]
pub struct InvalidRole;

impl FromStr for Role {
    type Err = InvalidRole;

    fn from_str(text: &str) -> Result<Self, InvalidRole> {
        match text {
            "controller" => Ok(Self::Controller),
            "worker" => Ok(Self::Worker),
            "dual" => Ok(Self::Dual),
            _ => Err(InvalidRole),
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Controller => "controller",
            Self::Worker => "worker",
            Self::Dual => "dual",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_take_any_script_and_separators_only_inside() {
        for good in ["a", "Zoë", "東京 2", "हिन्दी", "a-b_c d", &"é".repeat(64)] {
            assert_eq!(good.parse::<PeerName>().unwrap().as_str(), good);
        }
        for bad in ["", " a", "a-", "_", "a.b", "a\nb", "a\u{1b}[0m", &"a".repeat(65)] {
            assert_eq!(bad.parse::<PeerName>(), Err(InvalidName), "{bad:?}");
        }
        assert_eq!("Zoe\u{308}".parse::<PeerName>(), "Zoë".parse());
    }

    #[test]
    fn host_names_are_trimmed_to_fit() {
        let fit = |host: &str| PeerName::trimmed_to_fit(host).map(|name| name.0);
        assert_eq!(fit("lab-7.example.org").unwrap(), "lab-7");
        assert_eq!(fit("-pc+1-").unwrap(), "pc-1");
        assert_eq!(fit(&format!("{}-b", "a".repeat(63))).unwrap(), "a".repeat(63));
        assert_eq!(fit("--"), None);
    }
}
