//! The cluster's catalog: the list of the items that count, kept in the Raft store.
//!
//! Any member can read and edit it. It binds the nodes that were opened with
//! [`follow_catalog`](crate::OpenOptions::follow_catalog), which serve, fetch and remove only the
//! items that it lists.
//!
//! ```no_run
//! use dunlin::{Node, catalog};
//!
//! async fn admit_maps(node: &Node) -> Result<(), Box<dyn std::error::Error>> {
//!     let mut item = catalog::Item::new("maps".parse()?);
//!     item.title = Some("Tonight's maps".into());
//!     catalog::add(node.raft(), &item).await?;
//!     assert!(catalog::list(node.raft()).await?.contains(&item));
//!     Ok(())
//! }
//! ```

pub(crate) mod entries;
pub(crate) mod follower;

pub use self::entries::{Item, add, list, remove};
