//! Plain folders at any path: the public face of the crate.
//!
//! This is the simplest user of the engine, and shows how the crate's parts fit together. A layer
//! with conventions of its own uses the same parts, with its own rules and its own provider.

mod destination;
mod offers;
mod requests;
mod transfer;

pub use self::{
    requests::{Fetch, Fetched, Offered},
    transfer::Transfer,
};
