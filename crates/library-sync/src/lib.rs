//! Folders that any member can offer and any other can fetch, verified chunk by chunk.
//!
//! A library is a folder, and each folder directly inside it that has a `version.ini` is an item.
//! [`Library`] offers this node's items, lists those of the other members, downloads them and
//! installs them. Installing from RAR, zip and tar takes the feature `archives`.
//!
//! ```
#![doc = include_str!("../examples/copy.rs")]
//! ```
//!
//! To copy a plain folder, with no id, version or library, take [`transfer`] alone.

// The modules are listed from the bottom up. Each imports only from those before it.

// The words that all parts use.
mod item;

mod error;

mod status;

mod event;

mod reports;

mod catalog;

mod config;

// What an item is on the disk, and the transactions that change it.
mod convention;

mod installer;

mod recovery;

// What this node has, and what the other members have.
mod index;

mod holdings;

mod lists;

mod serving;

// What a user can ask for.
mod operations;

mod library;

mod command;

#[cfg(test)]
mod fixture;
#[doc(hidden)]
pub mod internal;

pub use catalog::{Catalog, CatalogEntry, InvalidCatalog};
pub use command::{Outcome, PeerCommand};
pub use config::Config;
pub use dunlin_transfer::{
    self as transfer, ManifestHash, Skipped, Source, discovery, identity, membership, pubsub,
    transport,
};
pub use error::Error;
pub use event::{Event, Events};
pub use installer::Kept;
pub use item::{
    Availability, HashPrefix, InvalidHashPrefix, InvalidItemId, InvalidVersion, ItemId, Listing,
    Offer, Version,
};
pub use library::Library;
pub use operations::{
    Cancel, Cancelled, Fetched, Get, Install, Installed, Remove, Removed, Share, Shared, Uninstall,
    Uninstalled, Verified,
};
pub use status::{ActiveOperation, Counters, OperationKind, Progress, Status};
