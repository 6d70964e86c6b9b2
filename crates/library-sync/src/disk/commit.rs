//! Puts staged content in the place of an item's old content.
//!
//! Once the old sentinel is retired, the commit only rolls forward. Each step can be repeated, so
//! after a crash it simply runs again from the top.

use std::{collections::BTreeSet, ffi::OsString};

use tokio_util::sync::CancellationToken;

use super::{
    Folder, Origin, Receipt, Scan, Stage,
    intent::Intent,
    receipt::{MANIFEST, RECEIPT},
    stage::TREE,
};
use crate::{
    error::Result,
    manifest::Entry,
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
    } else if is_staged {
        spare_own_work(item, retire)?;
    }
    roll_forward(item, receipt, retire)
}

/// Some of the old content may still stand, and the user may have worked in that too.
fn spare_own_work(item: &Folder, retire: &[String]) -> Result<()> {
    let written = Receipt::load(item).ok().flatten().and_then(|receipt| receipt.manifest(item));
    let scan = Scan::fresh(item, &CancellationToken::new())?;
    let is_own = |entry: &&Entry| {
        written.as_ref().is_none_or(|written| written.kind(&entry.path) != Some(&entry.kind))
    };
    let own = scan.manifest.entries().iter().filter(is_own).map(|entry| &entry.path);
    let own = own.chain(scan.skipped.iter().map(|skipped| &skipped.path));
    let tops = BTreeSet::from_iter(own.filter_map(|path| path.split('/').next()));
    let mut doomed = retire.iter().filter(|name| tops.contains(name.as_str()));
    doomed.try_for_each(|name| set_aside(item, name, retire))
}

/// Gives `name` another that is free, and not among those to `avoid`.
fn set_aside(item: &Folder, name: &str, avoid: &[String]) -> Result<()> {
    let is_free = |other: &OsString| {
        !item.contains(other).unwrap_or(false) && avoid.iter().all(|name| **name != **other)
    };
    let aside = names::alternatives(name.as_ref()).find(is_free).unwrap_or_default();
    item.rename(name, item, &aside)?;
    tracing::warn!("an update has set your work aside as {:?}", item.path().join(aside));
    Ok(())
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
            set_aside(item, name, &[])?;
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
