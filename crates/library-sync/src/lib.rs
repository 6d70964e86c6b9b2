//! Folders that any member can offer and any other can fetch, verified chunk by chunk.
//!
//! A library is a folder, and each folder directly inside it that has a `version.ini` is an item.
//! [`Library`] offers this node's items, lists those of the other members, and downloads them.
//!
//! ```
//! use dunlin_library_sync::{Config, Get, Library, Share, discovery::Discovery};
//!
//! async fn swap(discovery: &Discovery) -> Result<(), Box<dyn std::error::Error>> {
//!     let library = Library::spawn(discovery, "library", Config::default())?;
//!     library.share(Share::new("photos")).await?;
//!
//!     let fetched = library.get(Get::new("maps".parse()?)).await?;
//!     println!("fetched {} bytes", fetched.bytes_fetched);
//!     Ok(())
//! }
//! ```

mod check;
mod choose;
mod config;
mod disk;
mod download;
mod error;
mod get;
mod hash;
mod index;
mod item;
mod library;
mod lists;
mod manifest;
mod names;
mod schedule;
mod serve;
mod share;
mod sync;
mod version;
mod wire;

pub use config::Config;
pub use dunlin_discovery::{self as discovery, identity, membership, pubsub, transport};
pub use error::Error;
pub use get::{Fetched, Get, Source};
pub use hash::{HashPrefix, InvalidHashPrefix, ManifestHash};
pub use item::{Availability, Listing, Offer};
pub use library::Library;
pub use names::{InvalidItemId, ItemId};
pub use share::{Share, Shared, Skipped};
pub use version::{InvalidVersion, Version};
