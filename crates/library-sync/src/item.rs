//! The words for an item: its id, its version, and one content of it as members offer it.

mod id;
mod offer;
mod prefix;
mod version;

pub(crate) use self::id::MAX_NAME;
pub use self::{
    id::{InvalidItemId, ItemId},
    offer::{Availability, Listing, Offer},
    prefix::{HashPrefix, InvalidHashPrefix},
    version::{InvalidVersion, Version},
};
