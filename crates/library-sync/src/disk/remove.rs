//! Deletes an item. One rename takes it out of the library, so it is never seen half deleted, and a
//! full disk is no obstacle.

use std::ffi::OsStr;

use super::Folder;
use crate::{
    ItemId,
    error::Result,
    hash::Digest,
    names::{DOWNLOAD, RECEIPTS},
};

/// The start of the name of an item that is being deleted. The name is its intent.
const REMOVING: &str = ".dunlin-removing-";

pub(crate) fn remove(library: &Folder, id: &ItemId) -> Result<()> {
    let trash = format!("{REMOVING}{}", Digest::of(id.as_str().as_bytes()).short());
    let _claim = library.child(id.as_str())?.claim()?;
    library.make_removable(id.as_str())?;
    library.remove(&trash)?;
    library.rename(id.as_str(), library, &trash)?;
    library.sync()?;
    library.remove(&trash)
}

/// Finishes a removal that was interrupted, if `name` is what it left.
pub(crate) fn sweep(library: &Folder, name: &OsStr) -> Option<Result<()>> {
    name.to_string_lossy().starts_with(REMOVING).then(|| library.remove(name))
}

/// Deletes what was staged, and the item's folder if that is all it held. Returns whether there was
/// anything.
pub(crate) fn discard_download(library: &Folder, id: &ItemId) -> Result<bool> {
    let Some(item) = library.child_if_any(id.as_str())? else { return Ok(false) };
    super::recover(&item)?;
    if !item.contains(DOWNLOAD)? {
        return Ok(false);
    }
    item.remove(DOWNLOAD)?;
    item.remove_empty(RECEIPTS).ok();
    drop(item);
    library.remove_empty(id.as_str()).ok();
    Ok(true)
}
