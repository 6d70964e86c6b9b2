//! Builds an install from an item's content: its archives unpacked, or with none, a copy.

mod format;
#[cfg(feature = "archives")]
mod rar;
mod sink;
#[cfg(feature = "archives")]
mod tar;
#[cfg(feature = "archives")]
mod zip;

use std::path::Path;

use tokio_util::sync::CancellationToken;

use self::{
    format::Format,
    sink::{Fault, Sink},
};
use super::{Folder, Tree, install::Inventory};
use crate::{
    Skipped,
    error::Result,
    manifest::{Entry, Kind, Manifest},
    names::SENTINEL,
};

/// Archives may expand to this many times their size,
const MAX_RATIO: u64 = 200;
/// and by this much more.
const MAX_EXTRA: u64 = if cfg!(test) { 1 << 20 } else { 1 << 30 };

pub(super) struct Unpacked {
    pub(super) inventory: Inventory,
    pub(super) archives: Vec<String>,
    pub(super) skipped: Vec<Skipped>,
}

pub(super) fn run(
    item: &Folder,
    manifest: &Manifest,
    staging: &Folder,
    unlimited: bool,
    cancel: &CancellationToken,
) -> Result<Unpacked> {
    let (mut archives, mut packed) = (Vec::new(), 0u64);
    for Entry { path, kind } in manifest.entries().iter().filter(|e| !e.path.contains('/')) {
        if let Some(len) = kind.len()
            && let Some(format) = Format::of(item, path)?
        {
            archives.push((path.as_str(), format));
            packed += len;
        }
    }
    let limit = match unlimited || archives.is_empty() {
        true => u64::MAX,
        false => packed.saturating_mul(MAX_RATIO).saturating_add(MAX_EXTRA),
    };
    let mut sink = Sink::new(staging.clone(), limit, cancel.clone());
    let mut names = Vec::new();
    if archives.is_empty() {
        copy(item, manifest, &mut sink).map_err(|fault| fault.in_archive(item.path().into()))?;
    } else {
        names = extract(item, archives, &mut sink)?;
    }
    let (entries, mut skipped) = sink.into_written();
    let top = manifest.entries().iter().map(|entry| &entry.path).filter(|path| !path.contains('/'));
    let beside = top.filter(|path| !names.is_empty() && *path != SENTINEL && !names.contains(path));
    skipped.extend(beside.map(|path| Skipped::new(path, "is beside the archives and not in one")));
    Ok(Unpacked { inventory: Inventory::new(manifest.hash(), entries), archives: names, skipped })
}

fn copy(item: &Folder, manifest: &Manifest, sink: &mut Sink) -> Result<(), Fault> {
    let mut tree = Tree::new(item);
    for Entry { path, kind } in manifest.entries().iter().filter(|entry| entry.path != SENTINEL) {
        match kind {
            Kind::Folder => sink.folder(Path::new(path))?,
            Kind::Link { target } => sink.link(Path::new(path), target)?,
            Kind::File { executable, .. } => {
                let (folder, name) = tree.locate(path)?;
                sink.begin_file(Path::new(path), *executable, None)?;
                sink.pour(&mut folder.open_file(name)?).map_err(|fault| fault.at(path))?;
            }
        }
    }
    sink.finish()
}

/// Unpacks them in the order of their names, so that a later one patches an earlier one.
#[cfg(feature = "archives")]
fn extract(
    item: &Folder,
    mut archives: Vec<(&str, Format)>,
    sink: &mut Sink,
) -> Result<Vec<String>> {
    use crate::Version;

    // `x.rar` is the volume before `x.r00`, and `x.part9.rar` that before `x.part10.rar`.
    let key = |name: &str| Version::from(name.strip_suffix(".rar").unwrap_or(name).to_owned());
    archives.sort_by(|(a, _), (b, _)| key(a).cmp_age(&key(b)));
    let mut volumes = rar::Volumes::default();
    for (index, &(name, format)) in archives.iter().enumerate() {
        let (file, is_last) = (item.open_file(name)?, index + 1 == archives.len());
        let extracted = match format {
            Format::Rar => volumes.add(file, sink),
            Format::Zip => zip::extract(file, sink),
            Format::Tar(wrapping) => tar::extract(file, wrapping, sink),
        };
        let finished = extracted.and_then(|()| if is_last { volumes.finish() } else { Ok(()) });
        let finished = finished.and_then(|()| sink.finish());
        finished.map_err(|fault| fault.in_archive(item.path().join(name)))?;
    }
    Ok(archives.into_iter().map(|(name, _)| name.to_owned()).collect())
}

#[cfg(not(feature = "archives"))]
fn extract(item: &Folder, archives: Vec<(&str, Format)>, _: &mut Sink) -> Result<Vec<String>> {
    let fault = Fault::Bad("this program was built without the feature `archives`".into());
    Err(fault.in_archive(item.path().join(archives[0].0)))
}
