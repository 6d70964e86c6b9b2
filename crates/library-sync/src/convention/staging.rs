//! Where an item's next content is staged: in its own `.download/`.

use std::sync::Arc;

use dunlin_transfer::{
    ManifestHash,
    internal::{
        disk::Folder,
        manifest::{CheckedManifest, ChunkIndex, Flaw, Manifest, names::is_legal_on_windows},
        stage::{Stage, StageError, ignore_damage, load_manifest},
    },
};
use tokio_util::sync::CancellationToken;

use super::{
    names::{DOWNLOAD, RECEIPTS},
    receipt::Receipt,
    rules::{ItemRules, check_has_sentinel},
};
use crate::{
    error::{Error, Result},
    item::ItemId,
};

/// Checks the manifest, and opens a stage for it in the item `id`, whose folder is made if need be.
/// It also returns the chunks that are missing.
pub(crate) fn open(
    library: &Folder,
    id: &ItemId,
    manifest: Arc<Manifest>,
    cancel: &CancellationToken,
) -> Result<(Stage, Vec<ChunkIndex>)> {
    let refuse = |Flaw { path, reason }| Error::BadManifest { id: id.clone(), path, reason };
    check_has_sentinel(&manifest).map_err(refuse)?;
    let manifest = CheckedManifest::new(manifest, &ItemRules).map_err(refuse)?;
    if cfg!(windows) && !is_legal_on_windows(id.as_str()) {
        let reason = "is not a legal name on Windows";
        return Err(refuse(Flaw { path: id.to_string(), reason }));
    }

    let item = library.create_child(id.as_str())?;
    // Not even a forced download replaces a receipt that a later release wrote.
    ignore_damage(Receipt::load(&item))?;
    Stage::open(&item, DOWNLOAD, manifest, cancel).map_err(|error| match error {
        StageError::BadManifest(flaw) => refuse(flaw),
        StageError::Disk(error) => error.into(),
    })
}

/// The manifest with this hash, if an earlier download of the item has left it.
pub(crate) fn manifest(library: &Folder, id: &ItemId, hash: ManifestHash) -> Option<Manifest> {
    let staging = library.child(id.as_str()).ok()?.child(DOWNLOAD).ok()?;
    load_manifest(&staging, hash)
}

/// Deletes what is staged in `item`, and the item's folder if that was all it held. Returns whether
/// anything was staged.
pub(crate) fn discard(library: &Folder, id: &ItemId, item: Folder) -> Result<bool> {
    if !item.contains(DOWNLOAD)? {
        return Ok(false);
    }
    item.remove(DOWNLOAD)?;
    // These two fail, as they should, unless the folders are empty.
    item.remove_empty(RECEIPTS).ok();
    drop(item);
    library.remove_empty(id.as_str()).ok();
    Ok(true)
}
