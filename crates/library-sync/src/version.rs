//! The text in an item's sentinel, and which of two is the newer.

use std::{cmp::Ordering, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::identity::internal::text;

const MAX_CHARS: usize = 128;

/// A version: one line of up to 128 characters. It is empty only if the sentinel is.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "String")]
pub struct Version(String);

/// The text is no [`Version`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a version is one line of 1 to {MAX_CHARS} characters")]
#[non_exhaustive]
pub struct InvalidVersion;

impl Version {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Which is the newer. Runs of digits compare as numbers, so `1.10` is newer than `1.9`, and
    /// `1.01` is as new as `1.1`.
    pub fn cmp_age(&self, other: &Self) -> Ordering {
        self.runs().cmp(other.runs())
    }

    /// The first line with text, however the file was saved. Comments and headings come last.
    pub(crate) fn of_sentinel(bytes: &[u8]) -> Self {
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        let mut lines = text.split(['\r', '\n']).map(str::trim);
        let line = lines.find(|line| !line.is_empty() && !line.starts_with(['#', ';', '[']));
        line.unwrap_or(&text).to_owned().into()
    }

    /// The first version after this one that is still of the same day: `20240623.2`, then `.3`.
    pub(crate) fn next_of_day(&self, day: &Self) -> Option<Self> {
        let count = match self.0.strip_prefix(&day.0)? {
            "" => 1,
            rest => rest.strip_prefix('.')?.parse::<u32>().ok()?,
        };
        Some(Self(format!("{day}.{}", u64::from(count) + 1)))
    }

    pub(crate) fn today() -> Self {
        Self(jiff::ZonedDateTime::now().strftime("%Y%m%d").to_string())
    }

    /// Text and numbers in turn. Of two numbers without leading zeros, the longer is the larger.
    fn runs(&self) -> impl Iterator<Item = (Option<usize>, &[u8])> {
        let runs = self.0.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(|run| {
            let zeros = run.iter().take_while(|byte| **byte == b'0').count();
            (run[0].is_ascii_digit().then_some(run.len() - zeros), &run[zeros..])
        })
    }
}

/// Takes the first line with text, trimmed and cut to length.
impl From<String> for Version {
    fn from(text: String) -> Self {
        let line = text.split(['\r', '\n']).map(str::trim).find(|line| !line.is_empty());
        let printable = line.unwrap_or_default().chars().filter(|c| !c.is_control());
        Self(printable.take(MAX_CHARS).collect::<String>().trim().to_owned())
    }
}

impl FromStr for Version {
    type Err = InvalidVersion;

    fn from_str(text: &str) -> Result<Self, InvalidVersion> {
        let version = Self::from(text.to_owned());
        (!version.0.is_empty() && version.0 == text.trim()).then_some(version).ok_or(InvalidVersion)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_compare_as_numbers() {
        let versions = ["1.2", "1.9", "1.10", "1.10.1", "2", "20240623", "99999999999999999999999"];
        for pair in versions.map(|text| text.parse::<Version>().unwrap()).windows(2) {
            assert_eq!(pair[0].cmp_age(&pair[1]), Ordering::Less, "{pair:?}");
        }
    }

    #[test]
    fn a_sentinel_reads_the_same_however_it_was_saved() {
        let utf16: Vec<u8> = "\u{FEFF}1.5\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [
            b"1.5",
            &b"\xEF\xBB\xBF1.5\r\n"[..],
            b"\n  1.5 \n\n",
            b"1.5\r\xE9",
            b"; game\n[app]\n1.5",
            &utf16,
        ] {
            assert_eq!(Version::of_sentinel(bytes).as_str(), "1.5", "{bytes:?}");
        }
    }
}
