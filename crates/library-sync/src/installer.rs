//! Makes an item's `local/` from its content, updates it and deletes it, and loses no file of the
//! user's in any of that.
//!
//! | part | job |
//! |---|---|
//! | `transactions` | the steps of an install, an update and an uninstall |
//! | `settle` | ends each of those, however far it came |
//! | `unpack` | builds the new install from archives, or as a copy |
//! | `inventory` | says what an install wrote, and so which files are the user's |
//! | `carry` | takes the user's files from the old install into the new one |
//! | `in_use` | finds a program that is at work in an install |
//!
//! Everything here blocks. The caller makes sure that only one thread works on an item at a time.

#[cfg(all(test, feature = "archives"))]
mod archive_tests;
mod carry;
mod in_use;
#[cfg(test)]
mod install_tests;
mod inventory;
mod settle;
mod transactions;
mod unpack;

pub use self::carry::Kept;
pub(crate) use self::{
    inventory::Inventory,
    settle::recover,
    transactions::{InstallReport, install, uninstall},
};
