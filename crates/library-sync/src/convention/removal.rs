//! The transaction that deletes an item.
//!
//! One rename takes the item out of the library, so it is never seen half deleted. The new name is
//! the transaction's intent. Nothing has to be written, so a full disk is no obstacle.

use std::ffi::OsStr;

use dunlin_transfer::internal::disk::Folder;

use crate::{error::Result, item::ItemId};

/// The start of the name of an item that is being deleted.
const REMOVING: &str = ".dunlin-removing-";

pub(crate) fn run(library: &Folder, id: &ItemId) -> Result<()> {
    let trash = format!("{REMOVING}{}", id.hashed());
    let _claim = library.child(id.as_str())?.claim()?;
    library.make_removable(id.as_str())?;
    // An earlier removal of the same id may have been interrupted.
    library.remove(&trash)?;

    library.rename(id.as_str(), library, &trash)?;
    library.sync()?;
    Ok(library.remove(&trash)?)
}

/// Whether this name in the library is what an interrupted removal has left. Deleting it ends that
/// removal.
pub(crate) fn is_leftover(name: &OsStr) -> bool {
    name.to_string_lossy().starts_with(REMOVING)
}
