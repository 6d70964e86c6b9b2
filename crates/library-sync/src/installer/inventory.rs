//! The receipt of an install. Whatever differs from it is the user's own work.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use cap_std::fs::Metadata;
use dunlin_transfer::{
    ManifestHash,
    internal::{
        disk::{Folder, Stamp, Tree, check_cancel, link_target},
        hash::Digest,
    },
};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::{
    convention::names::{self, MARKER, RECEIPTS},
    error::Result,
};

/// The coarsest step of any file system's times, which is FAT's.
const TIME_STEP: Duration = Duration::from_secs(2);

/// Which of an item's two inventories is meant.
#[derive(Debug, Clone, Copy)]
pub(super) enum Slot {
    /// That of `local/`.
    Current,
    /// That of the install which is being built.
    Next,
}

impl Slot {
    /// The inventory's name among the receipts.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Current => "install.cbor",
            Self::Next => "install.next.cbor",
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Inventory {
    /// The content that was installed.
    source: ManifestHash,
    /// What was written, by [`key`](Self::key).
    pub(super) entries: BTreeMap<String, Written>,
}

/// One thing that an install wrote.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Written {
    Folder,
    File {
        len: u64,
        hash: Digest,
        /// While the file has this stamp, it need not be read to know that it is unchanged.
        stamp: Option<Stamp>,
    },
    Link {
        target: String,
    },
}

/// Something in an install that the user added or changed.
#[derive(Debug)]
pub(super) struct OwnWork {
    pub(super) path: PathBuf,
    pub(super) is_folder: bool,
}

impl Inventory {
    pub(super) fn new(source: ManifestHash, mut entries: BTreeMap<String, Written>) -> Self {
        // An edit that follows a write within one step of the clock may leave the stamp as it was.
        // So the stamp of a file that was modified so lately proves nothing, and is dropped.
        let settled = SystemTime::now() - TIME_STEP;
        for written in entries.values_mut() {
            if let Written::File { stamp, .. } = written {
                stamp.take_if(|stamp| !stamp.was_modified_before(settled));
            }
        }
        Self { source, entries }
    }

    pub(super) fn load(item: &Folder, slot: Slot) -> Result<Option<Self>> {
        match item.child_if_any(RECEIPTS)? {
            Some(receipts) => Ok(receipts.load_list(slot.name())?),
            None => Ok(None),
        }
    }

    pub(super) fn save_as_next(&self, item: &Folder) -> Result<()> {
        Ok(item.child(RECEIPTS)?.save_list(Slot::Next.name(), self)?)
    }

    /// A path with `/` between its names. Names that are not Unicode may get the same key, which is
    /// harmless, since the content is compared too.
    pub(super) fn key(path: &Path) -> String {
        let names: Vec<_> = path.iter().map(OsStr::to_string_lossy).collect();
        names.join("/")
    }

    /// Whether `install` was made from this `content`, and nothing has been deleted from it since.
    pub(super) fn is_intact(&self, content: ManifestHash, install: &Folder) -> bool {
        let mut tree = Tree::new(install);
        let mut is_there = |key: &String| match tree.locate(key) {
            Ok((folder, name)) => folder.contains(name).unwrap_or(false),
            Err(_) => false,
        };
        // The key of a name that is not Unicode does not lead back to the file.
        let mut keys = self.entries.keys().filter(|key| !key.contains(char::REPLACEMENT_CHARACTER));
        self.source == content && keys.all(&mut is_there)
    }
}

impl Written {
    pub(super) fn has_same_content(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File { hash, .. }, Self::File { hash: other_hash, .. }) => hash == other_hash,
            _ => self == other,
        }
    }

    /// Whether `name`, which has the metadata that was `found`, is still what was written.
    pub(super) fn is_still_at(
        &self,
        folder: &Folder,
        name: &OsStr,
        found: &Metadata,
    ) -> Result<bool> {
        Ok(match self {
            Self::Folder => found.is_dir(),
            Self::File { len, hash, stamp } => {
                found.is_file()
                    && found.len() == *len
                    && (*stamp == Some(Stamp::of(found)) || *hash == hash_file(folder, name)?)
            }
            Self::Link { target } => {
                found.is_symlink() && link_target(&folder.read_link(name)?).as_ref() == Some(target)
            }
        })
    }
}

/// All in `install` that `inventory` does not account for, each folder before what is in it.
pub(super) fn own_work(
    install: &Folder,
    inventory: Option<&Inventory>,
    cancel: &CancellationToken,
) -> Result<Vec<OwnWork>> {
    let mut own = Vec::new();
    visit(install, Path::new(""), inventory, cancel, &mut own)?;
    own.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(own)
}

fn visit(
    folder: &Folder,
    folder_path: &Path,
    inventory: Option<&Inventory>,
    cancel: &CancellationToken,
    own: &mut Vec<OwnWork>,
) -> Result<()> {
    for name in &folder.names()? {
        check_cancel(cancel)?;
        let Some(found) = folder.metadata(name)? else { continue };
        let path = folder_path.join(name);
        // Opening the folder in a file manager must not stand in the way of an uninstall.
        if found.is_file() && (path == Path::new(MARKER) || names::is_view_cache(name)) {
            continue;
        }

        let written = inventory.and_then(|inventory| inventory.entries.get(&Inventory::key(&path)));
        let is_ours = match written {
            Some(written) => written.is_still_at(folder, name, &found)?,
            None => false,
        };
        if !is_ours {
            own.push(OwnWork { path: path.clone(), is_folder: found.is_dir() });
        }
        if found.is_dir() {
            visit(&folder.child(name)?, &path, inventory, cancel, own)?;
        }
    }
    Ok(())
}

pub(super) fn hash_file(folder: &Folder, name: &OsStr) -> Result<Digest> {
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(folder.open_file(name)?).map_err(folder.failed("read", name))?;
    Ok(Digest(hasher.finalize().into()))
}
