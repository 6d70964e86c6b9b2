//! Folders that any member can offer and any other can fetch, verified chunk by chunk.
//!
//! A library is a folder, and each folder directly inside it that has a `version.ini` is an item.
//! [`Library`] offers this node's items, lists those of the other members, downloads them and
//! installs them. Installing from RAR, zip and tar takes the feature `archives`.
//!
//! ```
#![doc = include_str!("../examples/copy.rs")]
//! ```

mod cancel;
mod catalog;
mod choose;
mod command;
mod config;
mod disk;
mod download;
mod error;
mod event;
mod get;
mod hash;
mod index;
mod install;
mod item;
mod library;
mod manifest;
mod names;
mod operation;
mod progress;
#[doc(hidden)] // For the simulator, and outside the promise that public items stay.
pub mod proto;
mod publish;
mod remove;
mod serve;
mod share;
mod swarms;
mod sync;
mod throttle;
mod verify;
mod version;
mod wire;

pub use cancel::{Cancel, Cancelled};
pub use catalog::{Catalog, CatalogEntry, InvalidCatalog};
pub use command::{Outcome, PeerCommand};
pub use config::Config;
pub use dunlin_discovery::{self as discovery, identity, membership, pubsub, transport};
pub use error::Error;
pub use event::{Counters, Event, Events};
pub use get::{Fetched, Get, Source};
pub use hash::{HashPrefix, InvalidHashPrefix, ManifestHash};
pub use install::{Install, Installed, Kept, Uninstall, Uninstalled};
pub use item::{Availability, Listing, Offer};
pub use library::{Library, Status};
pub use names::{InvalidItemId, ItemId};
pub use operation::{ActiveOperation, OperationKind};
pub use progress::Progress;
pub use remove::{Remove, Removed};
pub use share::{Share, Shared, Skipped};
pub use verify::Verified;
pub use version::{InvalidVersion, Version};
