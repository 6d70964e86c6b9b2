//! The transaction that puts staged content in the place of an item's old content.
//!
//! 1. The intent is written.
//! 2. The old sentinel is retired. This is the point of no return: before it, recovery keeps the
//!    old content, and after it the commit only rolls forward.
//! 3. The old content moves into the staging folder, and the staged tree is renamed to `ready`.
//! 4. The new content moves out of `ready`, and the receipt is written.
//! 5. The new sentinel takes its place. So a sentinel never stands beside content of another version.
//! 6. The staging folder and the intent are deleted.
//!
//! Each step can be repeated, so after a crash the commit simply runs again from the top.

use std::{collections::BTreeSet, ffi::OsString};

use dunlin_transfer::internal::{
    disk::Folder,
    manifest::names::is_plain,
    stage::{Stage, TREE},
};
use tokio_util::sync::CancellationToken;

use super::{
    intent::Intent,
    item_scan::ItemScan,
    names::{self, DOWNLOAD, SENTINEL, SENTINEL_NEW, SENTINEL_OLD},
    receipt::{Origin, Receipt},
};
use crate::error::Result;

/// In the staging folder: the new content, once the old is out of the way.
const READY: &str = "ready";
/// In the staging folder: the old content, on its way out.
const OLD: &str = "old";

/// Commits a stage that has all its chunks, and is [synced](Stage::sync).
pub(crate) fn run(stage: &Stage, origin: Origin) -> Result<()> {
    let item = stage.parent();
    let _claim = item.claim()?;
    let retire = content_names(item)?;
    for name in &retire {
        item.make_removable(name)?;
    }

    let receipt = Receipt { origin, manifest_hash: stage.manifest().hash() };
    Intent::Committing { receipt, retire: retire.clone() }.begin(item)?;
    roll_forward(item, receipt, &retire)
}

/// Ends a commit that was interrupted, from what its intent says.
pub(crate) fn recover(item: &Folder, receipt: Receipt, retire: &[String]) -> Result<()> {
    let is_still_staged = match item.child_if_any(DOWNLOAD)? {
        Some(staging) => staging.contains(TREE)?,
        None => false,
    };
    if is_still_staged {
        // The old version is still whole, and the user may have worked in it since.
        if item.contains(SENTINEL)? {
            return Intent::end(item);
        }
        set_own_work_aside(item, retire)?;
    }
    roll_forward(item, receipt, retire)
}

fn roll_forward(item: &Folder, receipt: Receipt, retire: &[String]) -> Result<()> {
    if let Some(staging) = item.child_if_any(DOWNLOAD)? {
        if staging.contains(TREE)? {
            move_old_out(item, &staging, retire)?;
        }
        if let Some(ready) = staging.child_if_any(READY)? {
            move_new_in(item, &staging, &ready, receipt)?;
        }
        item.remove(DOWNLOAD)?;
    }
    item.remove(SENTINEL_OLD)?;
    Intent::end(item)
}

fn move_old_out(item: &Folder, staging: &Folder, retire: &[String]) -> Result<()> {
    item.rename(SENTINEL, item, SENTINEL_OLD)?;
    item.sync()?;

    let old = staging.create_child(OLD)?;
    // In recovery the names come from a file that anyone could have edited, so they are checked.
    for name in retire.iter().filter(|name| is_content(name)) {
        // If it has been moved already, then whatever has its name now was made since.
        if !old.contains(name)? {
            item.rename(name, &old, name)?;
        }
    }
    item.sync()?;

    staging.rename(TREE, staging, READY)?;
    Ok(staging.sync()?)
}

fn move_new_in(item: &Folder, staging: &Folder, ready: &Folder, receipt: Receipt) -> Result<()> {
    for name in &content_names(ready)? {
        // The old content is gone, so whatever has this name is the user's.
        if item.contains(name)? {
            set_aside(item, name, &[])?;
        }
        ready.rename(name, item, name)?;
    }
    receipt.save(item, staging)?;

    // The content must be durable under its names before the sentinel says that it is there.
    ready.rename(SENTINEL, item, SENTINEL_NEW)?;
    item.sync()?;
    item.rename(SENTINEL_NEW, item, SENTINEL)?;
    Ok(item.sync()?)
}

/// Some of the old content may still stand after a crash, and the user may have worked in it. Each
/// name at the top that holds such work is set aside, so that it is not retired.
fn set_own_work_aside(item: &Folder, retire: &[String]) -> Result<()> {
    let written = Receipt::written_manifest(item);
    let scan = ItemScan::fresh(item, &CancellationToken::new())?;

    let mut own_paths: Vec<&str> = scan.skipped.iter().map(|skipped| &*skipped.path).collect();
    for entry in scan.manifest.entries() {
        let as_written = written.as_ref().and_then(|written| written.kind(&entry.path));
        if as_written != Some(&entry.kind) {
            own_paths.push(&entry.path);
        }
    }
    let own_tops: BTreeSet<_> =
        own_paths.iter().filter_map(|path| path.split('/').next()).collect();

    for name in retire.iter().filter(|name| own_tops.contains(name.as_str())) {
        set_aside(item, name, retire)?;
    }
    Ok(())
}

/// Gives `name` another that is free, and that is not among those to `avoid`.
fn set_aside(item: &Folder, name: &str, avoid: &[String]) -> Result<()> {
    let is_free = |other: &OsString| {
        let is_avoided = avoid.iter().any(|avoided| other == avoided.as_str());
        !is_avoided && !item.contains(other).unwrap_or(false)
    };
    let aside = names::alternatives(name.as_ref()).find(is_free).expect("they never end");
    item.rename(name, item, &aside)?;
    tracing::warn!("an update has set your work aside as {:?}", item.path().join(aside));
    Ok(())
}

/// The names at the top of `folder` that are content. The sentinel is not among them.
fn content_names(folder: &Folder) -> Result<Vec<String>> {
    let names = folder.names()?.into_iter().filter_map(|name| name.into_string().ok());
    Ok(names.filter(|name| is_content(name)).collect())
}

fn is_content(name: &str) -> bool {
    is_plain(name) && !names::is_reserved(name) && !names::is_litter(name)
}
