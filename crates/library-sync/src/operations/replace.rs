//! Replaces an item's content with a full stage, and decides when that would lose the user's work.

use dunlin_transfer::internal::stage::Stage;

use crate::{
    convention::{ItemScan, Origin, Receipt, commit},
    error::{Error, Result},
    index::{LockedItem, Scanned},
};

/// Fails if the content holds the user's work, so that an operation of this `origin` must not
/// replace it.
///
/// What was shared from here counts as the user's work, since the library's copy may be the only
/// one. Only another `share` may replace it.
pub(super) fn check_replaceable(Scanned { folder, scan }: &Scanned, origin: Origin) -> Result<()> {
    let refuse = |reason, files| Err(Error::OwnWork { path: folder.path().into(), reason, files });
    let receipt = Receipt::load(folder)?;

    // No commit writes what a scan has to skip.
    if !scan.skipped.is_empty() {
        let files = scan.skipped.iter().map(|skipped| skipped.path.clone()).collect();
        return refuse("holds files that were made here", files);
    }
    if scan.manifest.entries().is_empty() {
        return Ok(());
    }
    let Some(receipt) = receipt else { return refuse("was made here", Vec::new()) };
    if receipt.manifest_hash != scan.manifest.hash() {
        let edited = receipt.manifest(folder).map(|written| written.differences(&scan.manifest));
        return refuse("was edited here", edited.unwrap_or_default());
    }
    if receipt.origin == Origin::Share && origin == Origin::Download {
        return refuse("was shared from here", Vec::new());
    }
    Ok(())
}

/// Makes a full stage the item's content, and returns the scan of that.
pub(super) fn replace_content(
    item: &LockedItem,
    stage: &Stage,
    origin: Origin,
    force: bool,
) -> Result<ItemScan> {
    stage.sync()?;
    // The user may have been at work in the old content while the stage was filled.
    if !force && let Some(old) = item.rescan()? {
        check_replaceable(&old, origin)?;
    }
    item.while_withdrawn(|| commit::run(stage, origin))?;
    item.note_written(stage.parent(), stage.manifest())
}
