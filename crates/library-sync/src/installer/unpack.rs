//! Builds an install from an item's content: its archives unpacked, or a copy if it has none.
//!
//! Each format has a reader that hands entries to the [`Sink`]. Only the sink writes, so only the
//! sink has to keep entries from landing outside the install.

mod failure;
mod format;
#[cfg(feature = "archives")]
mod rar;
mod sink;
#[cfg(feature = "archives")]
mod tar;
#[cfg(feature = "archives")]
mod zip;

use std::path::Path;

use dunlin_transfer::{
    Skipped,
    internal::{
        disk::{Folder, Tree},
        manifest::{Entry, Kind, Manifest},
    },
};
use tokio_util::sync::CancellationToken;

use self::{failure::UnpackError, format::Format, sink::Sink};
use super::inventory::Inventory;
use crate::{convention::names::SENTINEL, error::Result};

/// Archives may expand to this many times their size, plus [`MAX_EXTRA`].
const MAX_RATIO: u64 = 200;
/// The allowance that lets a small archive expand further than [`MAX_RATIO`].
const MAX_EXTRA: u64 = if cfg!(test) { 1 << 20 } else { 1 << 30 };

pub(super) struct Unpacked {
    pub(super) inventory: Inventory,
    /// The names of the archives, in the order in which they were unpacked.
    pub(super) archives: Vec<String>,
    pub(super) skipped: Vec<Skipped>,
}

/// An archive at the top of an item.
struct Archive<'a> {
    name: &'a str,
    #[cfg_attr(not(feature = "archives"), expect(dead_code, reason = "nothing is unpacked"))]
    format: Format,
    len: u64,
}

/// Builds the install of `item` in the folder `target`.
pub(super) fn unpack(
    item: &Folder,
    manifest: &Manifest,
    target: &Folder,
    unlimited: bool,
    cancel: &CancellationToken,
) -> Result<Unpacked> {
    let archives = find_archives(item, manifest)?;
    let limit = if unlimited || archives.is_empty() { u64::MAX } else { limit_for(&archives) };
    let mut sink = Sink::new(target.clone(), limit, cancel.clone());

    let mut unpacked = Vec::new();
    if archives.is_empty() {
        copy(item, manifest, &mut sink).map_err(|error| error.in_archive(item.path().into()))?;
    } else {
        unpacked = extract(item, archives, &mut sink)?;
    }

    let (entries, mut skipped) = sink.into_written();
    if !unpacked.is_empty() {
        for Entry { path, .. } in top_entries(manifest) {
            if path != SENTINEL && !unpacked.contains(path) {
                skipped.push(Skipped::new(path, "is beside the archives and not in one"));
            }
        }
    }
    let inventory = Inventory::new(manifest.hash(), entries);
    Ok(Unpacked { inventory, archives: unpacked, skipped })
}

fn top_entries(manifest: &Manifest) -> impl Iterator<Item = &Entry> {
    manifest.entries().iter().filter(|entry| !entry.path.contains('/'))
}

fn find_archives<'a>(item: &Folder, manifest: &'a Manifest) -> Result<Vec<Archive<'a>>> {
    let mut archives = Vec::new();
    for Entry { path, kind } in top_entries(manifest) {
        if let Some(len) = kind.file_len()
            && let Some(format) = Format::of(item, path)?
        {
            archives.push(Archive { name: path, format, len });
        }
    }
    Ok(archives)
}

/// How many bytes these archives may expand to. The limit keeps a small archive from filling the disk.
fn limit_for(archives: &[Archive]) -> u64 {
    let packed: u64 = archives.iter().map(|archive| archive.len).sum();
    packed.saturating_mul(MAX_RATIO).saturating_add(MAX_EXTRA)
}

fn copy(item: &Folder, manifest: &Manifest, sink: &mut Sink) -> Result<(), UnpackError> {
    let mut tree = Tree::new(item);
    for Entry { path, kind } in manifest.entries().iter().filter(|entry| entry.path != SENTINEL) {
        match kind {
            Kind::Folder => sink.add_folder(Path::new(path))?,
            Kind::Link { target } => sink.add_link(Path::new(path), target)?,
            Kind::File { executable, .. } => {
                let (folder, name) = tree.locate(path)?;
                sink.begin_file(Path::new(path), *executable, None)?;
                let mut file = folder.open_file(name)?;
                sink.write_from(&mut file).map_err(|error| error.at_entry(path))?;
            }
        }
    }
    sink.end_archive()
}

/// Unpacks the archives in the order of their names, so that a later one patches an earlier one.
/// Returns the names in that order.
#[cfg(feature = "archives")]
fn extract(item: &Folder, mut archives: Vec<Archive>, sink: &mut Sink) -> Result<Vec<String>> {
    use crate::item::Version;

    // Names compare as versions do, so that `x.part9.rar` comes before `x.part10.rar`. Without its
    // ending, `x.rar` also comes before `x.r00`, which is the volume that follows it.
    let order = |name: &str| Version::from(name.strip_suffix(".rar").unwrap_or(name).to_owned());
    archives.sort_by(|a, b| order(a.name).cmp_age(&order(b.name)));

    let mut volumes = rar::Volumes::default();
    for (index, archive) in archives.iter().enumerate() {
        let file = item.open_file(archive.name)?;
        let name_the_archive =
            |error: UnpackError| error.in_archive(item.path().join(archive.name));
        let extracted = match archive.format {
            Format::Rar => volumes.add(file, sink),
            Format::Zip => zip::extract(file, sink),
            Format::Tar(compression) => tar::extract(file, compression, sink),
        };
        extracted.map_err(name_the_archive)?;
        if index + 1 == archives.len() {
            volumes.check_none_is_missing().map_err(name_the_archive)?;
        }
        sink.end_archive().map_err(name_the_archive)?;
    }
    Ok(archives.iter().map(|archive| archive.name.to_owned()).collect())
}

#[cfg(not(feature = "archives"))]
fn extract(item: &Folder, archives: Vec<Archive>, _: &mut Sink) -> Result<Vec<String>> {
    let reason = "this program was built without the feature `archives`";
    Err(UnpackError::BadArchive(reason.into()).in_archive(item.path().join(archives[0].name)))
}
