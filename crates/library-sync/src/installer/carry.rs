//! Carries the user's files from an old install into a new one.
//!
//! It changes nothing in the old install, and in the new one it replaces only files that are still
//! as they were unpacked. So it can be interrupted at any step, and run again.

use std::{
    ffi::{OsStr, OsString},
    iter,
    path::{Path, PathBuf},
};

use dunlin_transfer::internal::disk::{FileIdentity, Folder};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::inventory::{Inventory, hash_file, own_work};
use crate::{convention::names, error::Result};

/// A user's file that is kept under another name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Kept {
    /// Where it was in `local/`, and where the new version's is now.
    pub path: String,
    /// Where it is now.
    pub kept_as: String,
}

/// One folder of the old install, and the folder of the new one that takes its files.
struct FolderPair {
    source: Folder,
    target: Folder,
    /// The path of `target` in the new install.
    target_path: PathBuf,
}

/// Carries all that the `old` inventory does not account for `from` one install `to` the other.
/// Returns the files that could not keep their paths.
pub(super) fn carry_over(
    from: &Folder,
    old: Option<&Inventory>,
    to: &Folder,
    new: Option<&Inventory>,
    cancel: &CancellationToken,
) -> Result<Vec<Kept>> {
    let mut kept = Vec::new();
    for own in own_work(from, old, cancel)? {
        if own.is_folder {
            mirror_folders(from, to, &own.path)?;
            continue;
        }
        let Some((parent, name)) = own.path.parent().zip(own.path.file_name()) else { continue };
        let FolderPair { source, target, target_path } = mirror_folders(from, to, parent)?;

        // If the new version has this file just as the old one had it, then the user's edit still
        // applies, and takes the place of the unpacked file.
        let path = Inventory::key(&own.path);
        if let Some(before) = old.and_then(|old| old.entries.get(&path))
            && let Some(after) = new.and_then(|new| new.entries.get(&path))
            && before.has_same_content(after)
            && let Some(found) = target.metadata(name)?
            && !found.is_dir()
            && after.is_still_at(&target, name, &found)?
        {
            target.remove(name)?;
        }

        let kept_as = Inventory::key(&target_path.join(place_file(&source, name, &target)?));
        if kept_as != path {
            kept.push(Kept { path, kept_as });
        }
    }
    Ok(kept)
}

/// Makes the folders of `path` in the new install. One whose name a file has taken gets another.
fn mirror_folders(from: &Folder, to: &Folder, path: &Path) -> Result<FolderPair> {
    let mut source = from.clone();
    let mut target = to.clone();
    let mut target_path = PathBuf::new();
    for wanted in path {
        let fits = |name: &OsStr| Ok(target.metadata(name)?.is_none_or(|found| found.is_dir()));
        let name = first_fitting_name(wanted, fits)?;
        let is_new = !target.contains(&name)?;

        source = source.child(wanted)?;
        target = target.create_child(&name)?;
        // A folder that the user closed to others must not be opened by an update.
        if is_new {
            target.copy_access_from(&source);
        }
        target_path.push(name);
    }
    Ok(FolderPair { source, target, target_path })
}

/// Sees to it that `target` has the file `name` of `source`, and returns under which name.
fn place_file(source: &Folder, name: &OsStr, target: &Folder) -> Result<OsString> {
    // An equal file may be there already, from a run that was interrupted.
    let fits = |new_name: &OsStr| {
        Ok(!target.contains(new_name)? || is_same(source, name, target, new_name)?)
    };
    let new_name = first_fitting_name(name, fits)?;
    if !target.contains(&new_name)? {
        source.duplicate(name, target, &new_name)?;
    }
    Ok(new_name)
}

/// The name that is `wanted`, or else the first of its alternatives that `fits`.
fn first_fitting_name(wanted: &OsStr, fits: impl Fn(&OsStr) -> Result<bool>) -> Result<OsString> {
    for name in iter::once(wanted.to_owned()).chain(names::alternatives(wanted)) {
        if fits(&name)? {
            return Ok(name);
        }
    }
    unreachable!("the alternatives never end")
}

/// Whether two names hold the same file, equal files or equal links.
fn is_same(a: &Folder, a_name: &OsStr, b: &Folder, b_name: &OsStr) -> Result<bool> {
    let Some(one) = a.metadata(a_name)? else { return Ok(false) };
    let Some(other) = b.metadata(b_name)? else { return Ok(false) };

    let identity = FileIdentity::of(&one);
    if identity.is_some() && identity == FileIdentity::of(&other) {
        return Ok(true);
    }
    if one.is_symlink() && other.is_symlink() {
        return Ok(a.read_link(a_name)? == b.read_link(b_name)?);
    }
    Ok(one.is_file()
        && other.is_file()
        && one.len() == other.len()
        && hash_file(a, a_name)? == hash_file(b, b_name)?)
}
