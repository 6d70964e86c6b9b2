//! The names that have a meaning of their own in an item.

use std::ffi::{OsStr, OsString};

use dunlin_transfer::internal::manifest::names::fold;

use crate::item::MAX_NAME;

/// The file that holds the version, and whose presence says that the content is whole.
pub(crate) const SENTINEL: &str = "version.ini";
/// The next sentinel, just before it takes its place.
pub(crate) const SENTINEL_NEW: &str = ".version.ini.tmp";
/// The last sentinel, from the start of a commit until its end.
pub(crate) const SENTINEL_OLD: &str = ".version.ini.discarded";
/// The folder of the install.
pub(crate) const INSTALL: &str = "local";
/// The next install, while it is built.
pub(crate) const INSTALLING: &str = ".local.installing";
/// The last install, while it is replaced or deleted.
pub(crate) const BACKUP: &str = ".local.backup";
/// A file in one of those two folders, which proves that Dunlin made it.
pub(crate) const MARKER: &str = ".dunlin_owned";
/// The staging folder.
pub(crate) const DOWNLOAD: &str = ".download";
/// The file that says which transaction is under way.
pub(crate) const INTENT: &str = ".dunlin.json";
/// The folder of the receipts.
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
    // A library may have been kept by lanspread, which has the same convention.
    ".lanspread.json",
    ".lanspread_owned",
];
/// What file managers drop into folders, and make again by themselves.
const VIEW_CACHES: [&str; 2] = [".ds_store", "thumbs.db"];
/// What programs that sync folders drop into them. So is any name that ends in `.!sync`.
const SYNC_FILES: [&str; 2] = [".sync", ".stfolder"];
/// The room that a shortened name leaves for `.mine` and a number.
const SUFFIX_ROOM: usize = 16;

/// Whether the name has a meaning of its own at the top of an item. Any letter case counts, because
/// some member's file system ignores case.
pub(crate) fn is_reserved(name: &str) -> bool {
    RESERVED.contains(&fold(name).as_str())
}

/// Whether the name is another program's, and is left out of an item at any depth. Equal items
/// would otherwise differ from machine to machine.
pub(crate) fn is_litter(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let name = name.as_str();
    VIEW_CACHES.contains(&name) || SYNC_FILES.contains(&name) || name.ends_with(".!sync")
}

/// Whether a file of this name is one that a file manager makes again by itself.
pub(crate) fn is_view_cache(name: &OsStr) -> bool {
    VIEW_CACHES.iter().any(|cache| name.eq_ignore_ascii_case(cache))
}

/// Names for a user's file whose own name is needed: `NAME.mine`, `NAME.mine-2` and so on for ever.
pub(crate) fn alternatives(name: &OsStr) -> impl Iterator<Item = OsString> + use<> {
    let name = name.to_string_lossy();
    let stem = name[..name.floor_char_boundary(MAX_NAME - SUFFIX_ROOM)].to_owned();
    (1u64..).map(move |number| match number {
        1 => format!("{stem}.mine").into(),
        _ => format!("{stem}.mine-{number}").into(),
    })
}
