//! Carries the user's files from an old install into a new one. It changes nothing in the old one,
//! overwrites only what the new one's inventory can vouch for, and can be repeated.

use std::{
    ffi::{OsStr, OsString},
    iter,
    path::{Path, PathBuf},
};

use tokio_util::sync::CancellationToken;

use super::{
    Inventory,
    inventory::{hash_file, own_work},
};
use crate::{Kept, disk::Folder, error::Result, names};

/// Returns the files that could not keep their paths.
pub(super) fn over(
    from: &Folder,
    old: Option<&Inventory>,
    to: &Folder,
    new: Option<&Inventory>,
    cancel: &CancellationToken,
) -> Result<Vec<Kept>> {
    let mut kept = Vec::new();
    for own in own_work(from, old, cancel)? {
        if own.is_folder {
            make_way(from, to, &own.path)?;
            continue;
        }
        let Some((parent, name)) = own.path.parent().zip(own.path.file_name()) else { continue };
        let source = parent.iter().try_fold(from.clone(), |folder, name| folder.child(name))?;
        let (target, target_path) = make_way(from, to, parent)?;

        let key = Inventory::key(&own.path);
        let [before, after] = [old, new].map(|inventory| inventory?.entries.get(&key));
        // The new version left this file as it was, so the user's change still applies.
        if let Some((before, after)) = before.zip(after)
            && before.has_same_content(after)
            && let Some(found) = target.metadata(name)?.filter(|found| !found.is_dir())
            && after.is_at(&target, name, &found)?
        {
            target.remove(name)?;
        }
        let kept_as = Inventory::key(&target_path.join(place(&source, name, &target)?));
        kept.extend((kept_as != key).then_some(Kept { path: key, kept_as }));
    }
    Ok(kept)
}

/// Makes the folders of `path`, each under another name if a file has taken its own. A new one is
/// as closed to others as it was in `from`.
fn make_way(from: &Folder, root: &Folder, path: &Path) -> Result<(Folder, PathBuf)> {
    let (mut source, mut folder, mut made) = (from.clone(), root.clone(), PathBuf::new());
    for wanted in path {
        let fits = |name: &OsStr| Ok(folder.metadata(name)?.is_none_or(|found| found.is_dir()));
        let name = first_name(wanted, fits)?;
        source = source.child(wanted)?;
        let is_new = !folder.contains(&name)?;
        folder = folder.create_child(&name)?;
        is_new.then(|| folder.close_like(&source));
        made.push(name);
    }
    Ok((folder, made))
}

/// Sees to it that `target` has the file `name` of `source`, and returns under which name.
fn place(source: &Folder, name: &OsStr, target: &Folder) -> Result<OsString> {
    let fits =
        |other: &OsStr| Ok(!target.contains(other)? || is_same(source, name, target, other)?);
    let other = first_name(name, fits)?;
    if !target.contains(&other)? {
        source.duplicate(name, target, &other)?;
    }
    Ok(other)
}

fn first_name(wanted: &OsStr, fits: impl Fn(&OsStr) -> Result<bool>) -> Result<OsString> {
    let mut names = iter::once(wanted.to_owned()).chain(names::alternatives(wanted));
    let found = names.find_map(|name| fits(&name).map(|fits| fits.then_some(name)).transpose());
    found.expect("the alternatives never end")
}

fn is_same(a: &Folder, a_name: &OsStr, b: &Folder, b_name: &OsStr) -> Result<bool> {
    let Some((one, other)) = a.metadata(a_name)?.zip(b.metadata(b_name)?) else { return Ok(false) };
    #[cfg(unix)]
    {
        use cap_std::fs::MetadataExt;
        if (one.dev(), one.ino()) == (other.dev(), other.ino()) {
            return Ok(true);
        }
    }
    if one.is_symlink() && other.is_symlink() {
        return Ok(a.read_link(a_name)? == b.read_link(b_name)?);
    }
    Ok(one.is_file()
        && other.is_file()
        && one.len() == other.len()
        && hash_file(a, a_name)? == hash_file(b, b_name)?)
}
