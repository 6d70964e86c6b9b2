//! Puts staged content in the place of an item's old content.
//!
//! Once the intent is on disk, the commit only rolls forward. Each step can be repeated, so after a
//! crash it simply runs again from the top.

use serde::{Deserialize, Serialize};

use super::{Folder, Stage, stage::TREE};
use crate::{
    ManifestHash,
    error::Result,
    identity::store::Stored,
    names::{self, DOWNLOAD, INTENT, RECEIPTS, SENTINEL, SENTINEL_NEW, SENTINEL_OLD},
};

/// In `.download/`: the new content, once the old is out of the way.
const READY: &str = "ready";
/// In `.download/`: the old content, on its way out.
const OLD: &str = "old";
const RECEIPT: &str = "content.json";

/// What the last commit wrote. Content that differs from it is the user's own work.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) origin: Origin,
    pub(crate) manifest_hash: ManifestHash,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Origin {
    Download,
    Share,
}

impl Stored for Receipt {
    const VERSION: u32 = 1;
}

impl Receipt {
    pub(crate) fn load(item: &Folder) -> Result<Option<Self>> {
        item.child_if_any(RECEIPTS)?.map_or(Ok(None), |receipts| receipts.load(RECEIPT))
    }
}

/// The transaction under way. With none, there is no file.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "intent")]
enum Intent {
    Committing {
        receipt: Receipt,
        /// The old content. Whatever a user puts beside it after a crash is left alone.
        retire: Vec<String>,
    },
}

impl Stored for Intent {
    const VERSION: u32 = 1;
}

/// Commits a stage that has all its chunks. `step` is called before each change, and its error
/// stops the commit there, as a crash would.
pub(crate) fn commit(
    stage: &Stage,
    origin: Origin,
    step: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    let item = &stage.item;
    let receipt = Receipt { origin, manifest_hash: stage.manifest.hash() };
    let retire = content(item)?;
    #[cfg(unix)]
    for name in &retire {
        item.make_removable(name)?;
    }
    let intent = Intent::Committing { receipt, retire };
    stage.tree.sync_deep()?;
    step()?;
    item.save(INTENT, &intent, &item.child(DOWNLOAD)?)?;
    recover(item, step)
}

/// Finishes an interrupted commit, and sweeps away its scratch files.
pub(crate) fn recover(item: &Folder, step: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    if let Some(Intent::Committing { receipt, retire }) = item.load(INTENT)? {
        if let Some(download) = item.child_if_any(DOWNLOAD)? {
            if download.contains(TREE)? {
                move_out(item, &download, &retire, step)?;
            }
            if let Some(ready) = download.child_if_any(READY)? {
                move_in(item, &ready, receipt, step)?;
            }
            step()?;
            item.remove(DOWNLOAD)?;
        }
        step()?;
        item.remove(INTENT)?;
        item.sync()?;
    }
    step()?;
    item.remove(SENTINEL_NEW)?;
    item.remove(SENTINEL_OLD)
}

fn move_out(
    item: &Folder,
    download: &Folder,
    retire: &[String],
    step: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    step()?;
    item.rename(SENTINEL, item, SENTINEL_OLD)?;
    item.sync()?;
    let old = download.create_child(OLD)?;
    for name in retire.iter().filter(|name| is_content(name)) {
        step()?;
        item.rename(name, &old, name)?;
    }
    item.sync()?;
    step()?;
    download.rename(TREE, download, READY)?;
    download.sync()
}

fn move_in(
    item: &Folder,
    ready: &Folder,
    receipt: Receipt,
    step: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    for name in content(ready)? {
        step()?;
        ready.rename(&name, item, &name)?;
    }
    step()?;
    let receipts = item.create_child(RECEIPTS)?;
    receipts.save(RECEIPT, &receipt, &receipts)?;
    step()?;
    ready.rename(SENTINEL, item, SENTINEL_NEW)?;
    item.sync()?;
    step()?;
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
