//! Puts staged content in the place of an item's old content.
//!
//! Once the old sentinel is retired, the commit only rolls forward. Each step can be repeated, so
//! after a crash it simply runs again from the top.

use super::{
    Folder, Origin, Receipt, Stage,
    intent::Intent,
    receipt::{MANIFEST, RECEIPT},
    stage::TREE,
};
use crate::{
    error::Result,
    names::{self, DOWNLOAD, RECEIPTS, SENTINEL, SENTINEL_NEW, SENTINEL_OLD},
};

/// In `.download/`: the new content, once the old is out of the way.
const READY: &str = "ready";
/// In `.download/`: the old content, on its way out.
const OLD: &str = "old";

/// Commits a stage that has all its chunks, and is [synced](Stage::sync).
pub(crate) fn commit(stage: &Stage, origin: Origin) -> Result<()> {
    let (item, receipt) = (&stage.item, Receipt { origin, manifest_hash: stage.manifest.hash() });
    let (_claim, retire) = (item.claim()?, content(item)?);
    retire.iter().try_for_each(|name| item.make_removable(name))?;
    Intent::Committing { receipt, retire: retire.clone() }.begin(item)?;
    roll_forward(item, receipt, &retire)
}

pub(super) fn recover(item: &Folder, receipt: Receipt, retire: &[String]) -> Result<()> {
    let is_staged = item.child_if_any(DOWNLOAD)?.map_or(Ok(false), |d| d.contains(TREE))?;
    // The old version is still whole, and the user may have worked in it since.
    if is_staged && item.contains(SENTINEL)? {
        return Intent::end(item);
    }
    roll_forward(item, receipt, retire)
}

fn roll_forward(item: &Folder, receipt: Receipt, retire: &[String]) -> Result<()> {
    if let Some(download) = item.child_if_any(DOWNLOAD)? {
        if download.contains(TREE)? {
            move_out(item, &download, retire)?;
        }
        if let Some(ready) = download.child_if_any(READY)? {
            move_in(item, &download, &ready, receipt)?;
        }
        item.remove(DOWNLOAD)?;
    }
    item.remove(SENTINEL_OLD)?;
    Intent::end(item)
}

fn move_out(item: &Folder, download: &Folder, retire: &[String]) -> Result<()> {
    item.rename(SENTINEL, item, SENTINEL_OLD)?;
    item.sync()?;
    let old = download.create_child(OLD)?;
    for name in retire.iter().filter(|name| is_content(name)) {
        // If it has been moved already, then what has its name now was made since.
        if !old.contains(name)? {
            item.rename(name, &old, name)?;
        }
    }
    item.sync()?;
    download.rename(TREE, download, READY)?;
    download.sync()
}

fn move_in(item: &Folder, download: &Folder, ready: &Folder, receipt: Receipt) -> Result<()> {
    for name in &content(ready)? {
        if item.contains(name)? {
            let is_free = |other: &_| !item.contains(other).unwrap_or(false);
            let aside = names::alternatives(name.as_ref()).find(is_free).unwrap_or_default();
            item.rename(name, item, &aside)?;
            tracing::warn!("a download needed the name of {:?}", item.path().join(aside));
        }
        ready.rename(name, item, name)?;
    }
    let receipts = item.create_child(RECEIPTS)?;
    download.rename(MANIFEST, &receipts, MANIFEST)?;
    receipts.save(RECEIPT, &receipt, &receipts)?;
    ready.rename(SENTINEL, item, SENTINEL_NEW)?;
    item.sync()?;
    item.rename(SENTINEL_NEW, item, SENTINEL)?;
    item.sync()
}

fn content(folder: &Folder) -> Result<Vec<String>> {
    let names = folder.names()?.into_iter().filter_map(|name| name.into_string().ok());
    Ok(names.filter(|name| is_content(name)).collect())
}

fn is_content(name: &str) -> bool {
    names::is_plain(name) && !names::is_reserved(name) && !names::is_litter(name)
}
