//! The receipt of an install. Whatever differs from it is the user's own work.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use cap_std::fs::Metadata;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::{
    Error, ManifestHash,
    disk::{Folder, Stamp, Tree, walk::link_target},
    error::Result,
    hash::Digest,
    names::{self, MARKER},
};

/// The coarsest step of a file system's times. An edit within it may leave a stamp as it was.
const TICK: Duration = Duration::from_secs(2);

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::disk) struct Inventory {
    /// The content that was installed.
    pub(in crate::disk) source: ManifestHash,
    /// By [`key`](Self::key).
    pub(in crate::disk) entries: BTreeMap<String, Written>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::disk) enum Written {
    Folder,
    /// With a stamp that is unchanged, the file need not be read.
    File {
        len: u64,
        hash: Digest,
        stamp: Option<Stamp>,
    },
    Link {
        target: String,
    },
}

/// Something in an install that the user added or changed.
#[derive(Debug)]
pub(super) struct Own {
    pub(super) path: PathBuf,
    pub(super) is_folder: bool,
}

impl Inventory {
    pub(in crate::disk) fn new(source: ManifestHash, entries: BTreeMap<String, Written>) -> Self {
        let (mut inventory, settled) = (Self { source, entries }, SystemTime::now() - TICK);
        for written in inventory.entries.values_mut() {
            if let Written::File { stamp, .. } = written {
                stamp.take_if(|stamp| !stamp.was_modified_before(settled));
            }
        }
        inventory
    }

    /// A path with `/` between its names. Names that are not Unicode may share one, which is
    /// harmless, since the content is compared too.
    pub(in crate::disk) fn key(path: &Path) -> String {
        Vec::from_iter(path.iter().map(OsStr::to_string_lossy)).join("/")
    }

    /// Whether nothing was deleted from `install`.
    pub(super) fn is_all_in(&self, install: &Folder) -> bool {
        let mut tree = Tree::new(install);
        let mut keys = self.entries.keys().filter(|key| !key.contains(char::REPLACEMENT_CHARACTER));
        keys.all(|key| tree.locate(key).and_then(|(at, name)| at.contains(name)).unwrap_or(false))
    }
}

impl Written {
    pub(super) fn has_same_content(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File { hash, .. }, Self::File { hash: other, .. }) => hash == other,
            _ => self == other,
        }
    }

    /// Whether `name` is still what was written.
    pub(super) fn is_at(&self, folder: &Folder, name: &OsStr, found: &Metadata) -> Result<bool> {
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
) -> Result<Vec<Own>> {
    let mut own = Vec::new();
    visit(install, Path::new(""), inventory, cancel, &mut own)?;
    own.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(own)
}

fn visit(
    folder: &Folder,
    prefix: &Path,
    inventory: Option<&Inventory>,
    cancel: &CancellationToken,
    own: &mut Vec<Own>,
) -> Result<()> {
    for name in &folder.names()? {
        if cancel.is_cancelled() {
            return Err(Error::Stopped);
        }
        let (path, Some(found)) = (prefix.join(name), folder.metadata(name)?) else { continue };
        if found.is_file() && (path == Path::new(MARKER) || names::is_view_cache(name)) {
            continue;
        }
        let written = inventory.and_then(|inventory| inventory.entries.get(&Inventory::key(&path)));
        if !written.map_or(Ok(false), |written| written.is_at(folder, name, &found))? {
            own.push(Own { path: path.clone(), is_folder: found.is_dir() });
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
