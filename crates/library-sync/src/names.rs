//! Which names an item and its files may have.

use std::{
    ffi::{OsStr, OsString},
    fmt,
    str::FromStr,
};

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

pub(crate) const SENTINEL: &str = "version.ini";
pub(crate) const SENTINEL_NEW: &str = ".version.ini.tmp";
pub(crate) const SENTINEL_OLD: &str = ".version.ini.discarded";
pub(crate) const INSTALL: &str = "local";
pub(crate) const INSTALLING: &str = ".local.installing";
pub(crate) const BACKUP: &str = ".local.backup";
pub(crate) const MARKER: &str = ".dunlin_owned";
pub(crate) const DOWNLOAD: &str = ".download";
pub(crate) const INTENT: &str = ".dunlin.json";
pub(crate) const RECEIPTS: &str = ".dunlin";

const RESERVED: [&str; 12] = [
    SENTINEL,
    SENTINEL_NEW,
    SENTINEL_OLD,
    INSTALL,
    DOWNLOAD,
    INTENT,
    RECEIPTS,
    INSTALLING,
    BACKUP,
    MARKER,
    ".lanspread.json",
    ".lanspread_owned",
];
/// What other programs drop into folders. So is any name that ends in `.!sync`.
const LITTER: [&str; 4] = [".sync", ".stfolder", ".ds_store", "thumbs.db"];
const MAX_NAME: usize = 255;

/// The form in which a file system that ignores case and Unicode form compares names.
pub(crate) fn fold(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    name.to_uppercase().to_lowercase().nfd().collect()
}

/// Whether the name has a meaning of its own at the top of an item.
pub(crate) fn is_reserved(name: &str) -> bool {
    RESERVED.contains(&fold(name).as_str())
}

/// Whether the name is left out of an item, at any depth.
pub(crate) fn is_litter(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    LITTER.contains(&name.as_str()) || name.ends_with(".!sync")
}

/// Whether a file of this name is one that a file manager makes again by itself.
pub(crate) fn is_view_cache(name: &OsStr) -> bool {
    name.eq_ignore_ascii_case(".ds_store") || name.eq_ignore_ascii_case("thumbs.db")
}

/// Names for a user's file whose own is needed: `NAME.mine`, `NAME.mine-2` and so on.
pub(crate) fn alternatives(name: &OsStr) -> impl Iterator<Item = OsString> + use<> {
    let name = name.to_string_lossy();
    let stem = name[..name.floor_char_boundary(MAX_NAME - 16)].to_owned();
    let first = format!("{stem}.mine");
    [first].into_iter().chain((2u64..).map(move |n| format!("{stem}.mine-{n}"))).map(OsString::from)
}

/// Whether the name is one step of a path, and no more.
pub(crate) fn is_plain(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\0'])
}

/// Whether Windows takes the name as that of an ordinary file.
pub(crate) fn is_legal_on_windows(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end().to_ascii_uppercase();
    let numbered = |kind| {
        let number = stem.strip_prefix(kind).and_then(|rest| rest.parse::<char>().ok());
        number.is_some_and(|number| "0123456789¹²³".contains(number))
    };
    let is_device = ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"].contains(&stem.as_str())
        || numbered("COM")
        || numbered("LPT");
    !is_device
        && !name.ends_with(['.', ' '])
        && !name.contains(|c: char| c < ' ' || r#"<>:"\|?*"#.contains(c))
}

/// An item's id, which is the name of its folder: up to 255 bytes, with no slash, backslash or
/// control character, and no dot at the start.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ItemId(String);

/// The text is no [`ItemId`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an id is one plain folder name of up to {MAX_NAME} bytes that does not start with a dot")]
#[non_exhaustive]
pub struct InvalidItemId;

impl ItemId {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for ItemId {
    type Error = InvalidItemId;

    fn try_from(text: String) -> Result<Self, InvalidItemId> {
        let valid = is_plain(&text)
            && text.len() <= MAX_NAME
            && !text.starts_with('.')
            && !text.contains(|c: char| c.is_control() || c == '\\');
        valid.then_some(Self(text)).ok_or(InvalidItemId)
    }
}

impl FromStr for ItemId {
    type Err = InvalidItemId;

    fn from_str(text: &str) -> Result<Self, InvalidItemId> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_one_plain_folder_name() {
        for id in ["Age of Empires II", "写真", "v1.2"] {
            assert!(id.parse::<ItemId>().is_ok(), "{id}");
        }
        for id in ["", ".", "..", "../x", "a/b", "a\\b", "/etc", ".sync", "a\nb"] {
            assert_eq!(id.parse::<ItemId>(), Err(InvalidItemId), "{id}");
        }
    }

    #[test]
    fn windows_refuses_devices_and_trailing_dots() {
        for name in ["dir.", "con.txt", "LPT1", "a:b", "a\\b", "nul .tar.gz", "x "] {
            assert!(!is_legal_on_windows(name), "{name}");
        }
        for name in ["console.txt", "com10", ".git", "a b"] {
            assert!(is_legal_on_windows(name), "{name}");
        }
    }
}
