//! Who has which items: this node's own list, and its copies of the other members' lists.
//!
//! A list is known by its digest. Each member announces the [`Summary`] of its list, and broadcasts
//! each change as a [`Delta`]. A member whose copy does not match the announcement asks the owner.
//! So a delta that is lost or repeated, or an owner that was restored from a backup, can only cost
//! a request.
//!
//! | | state machine | driver |
//! |---|---|---|
//! | this node's list | [`Ledger`] | `publisher` |
//! | the others' lists | [`Lists`] | [`ListSync`] |

mod copies;
#[cfg(test)]
mod copies_tests;
mod ledger;
mod listing;
mod publisher;
mod summary;
mod sync;
mod wire;

pub use self::{
    copies::Lists,
    ledger::Ledger,
    summary::{Delta, Snapshot, Summary, Update},
};
pub(crate) use self::{
    listing::cluster_listing,
    publisher::{OwnList, Publisher},
    sync::ListSync,
    wire::{HelloAck, ListRequest, SERVICE},
};
