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

    /// The version in a sentinel, however that file was saved. It is the first line with text.
    /// Comments and headings count only if there is no other line.
    pub(crate) fn of_sentinel(bytes: &[u8]) -> Self {
        let text = text::decode(bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes).into());
        let is_comment_or_heading = |line: &str| line.starts_with(['#', ';', '[']);
        let line = lines_with_text(&text).find(|line| !is_comment_or_heading(line));
        line.unwrap_or(&text).to_owned().into()
    }

    /// Today's date, as in `20240623`.
    pub(crate) fn today() -> Self {
        Self(jiff::ZonedDateTime::now().strftime("%Y%m%d").to_string())
    }

    /// The version that follows this one on the same `day`: `20240623.2`, and then `20240623.3`.
    /// There is none unless this version is of that day.
    pub(crate) fn next_of_day(&self, day: &Self) -> Option<Self> {
        let count: u32 = match self.0.strip_prefix(&day.0)? {
            "" => 1,
            rest => rest.strip_prefix('.')?.parse().ok()?,
        };
        Some(Self(format!("{day}.{}", u64::from(count) + 1)))
    }

    /// The runs of digits, and the runs of other characters between them.
    fn runs(&self) -> impl Iterator<Item = Run<'_>> {
        let runs = self.0.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(|run| {
            if !run[0].is_ascii_digit() {
                return Run::Text(run);
            }
            let zeros = run.iter().take_while(|byte| **byte == b'0').count();
            Run::Number { len: run.len() - zeros, digits: &run[zeros..] }
        })
    }
}

/// A piece of a version. The derived order is the one in which versions compare.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Run<'a> {
    Text(&'a [u8]),
    /// Without leading zeros the longer number is the larger, so numbers of any size compare.
    Number {
        len: usize,
        digits: &'a [u8],
    },
}

fn lines_with_text(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty())
}

/// Takes the first line with text, trimmed and cut to length.
impl From<String> for Version {
    fn from(text: String) -> Self {
        let line = lines_with_text(&text).next().unwrap_or_default();
        let printable: String = line.chars().filter(|c| !c.is_control()).take(MAX_CHARS).collect();
        Self(printable.trim().to_owned())
    }
}

impl FromStr for Version {
    type Err = InvalidVersion;

    fn from_str(text: &str) -> Result<Self, InvalidVersion> {
        // A user's text is refused where a file's would be cut.
        let version = Self::from(text.to_owned());
        if version.0.is_empty() || version.0 != text.trim() {
            return Err(InvalidVersion);
        }
        Ok(version)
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
