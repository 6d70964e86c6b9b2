//! The folder convention: what an item is on the disk.
//!
//! ```text
//! LIBRARY/ID/
//!   version.ini     the sentinel: the item is downloaded exactly when this is a regular file
//!   …               the content
//!   local/          the install, which is never scanned or served
//!   .download/      the staging folder of the next content
//!   .dunlin/        the receipts, which say what Dunlin wrote
//!   .dunlin.json    the intent of a transaction that is under way
//! ```
//!
//! The layer below knows none of these names. This module gives it rules that keep them out of
//! manifests, and has the transactions that replace an item's content or delete the item.
//!
//! Everything here blocks. The caller makes sure that only one thread works on an item at a time.

pub(crate) mod commit;
mod intent;
mod item_scan;
pub(crate) mod names;
mod receipt;
pub(crate) mod removal;
mod rules;
#[cfg(test)]
mod scan_tests;
pub(crate) mod staging;

pub(crate) use self::{
    intent::Intent,
    item_scan::{ItemScan, is_installed},
    receipt::{Origin, Receipt},
    rules::{InstallRules, ItemRules, check_has_sentinel},
};
