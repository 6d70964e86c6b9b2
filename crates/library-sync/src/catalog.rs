//! Which items count: only those are served, fetched and removed.

mod entries;
mod live;

pub use self::entries::{Catalog, CatalogEntry, InvalidCatalog};
pub(crate) use self::live::LiveCatalog;
