//! What a user can ask of a library: a file for each operation, with its request and its result.
//!
//! Every operation is entered in the [`Operations`] table, through which it can be cancelled, and
//! waits there for its turn on the item. It then composes the parts below: the index, the
//! convention's transactions, the installer and the transfer.

pub(crate) mod cancel;
mod choose;
mod download;
pub(crate) mod get;
pub(crate) mod install;
pub(crate) mod remove;
mod replace;
pub(crate) mod share;
mod table;
pub(crate) mod verify;

pub use self::{
    cancel::{Cancel, Cancelled},
    get::{Fetched, Get},
    install::{Install, Installed, Uninstall, Uninstalled},
    remove::{Remove, Removed},
    share::{Share, Shared},
    verify::Verified,
};
pub(crate) use self::{get::Downloader, table::Operations};
