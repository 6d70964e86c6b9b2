//! Makes the manifest of a folder, and hashes only the files that changed since the last time.

use std::{collections::BTreeMap, fs::File, io, path::Path, sync::Arc};

use cap_std::fs::Metadata;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use super::{Folder, Tree, chunker};
use crate::{
    Error, Skipped, Version,
    error::Result,
    manifest::{Entry, Kind, Links, Manifest, check_path},
    names::{self, INSTALL, SENTINEL},
};

/// How much of the sentinel is searched for the version.
const SENTINEL_HEAD: u64 = 64 << 10;

/// What changes whenever a file does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp {
    len: u64,
    modified: Option<cap_std::time::SystemTime>,
    /// Unlike the time of modification, no program can set this back.
    #[cfg(unix)]
    changed: (i64, i64),
}

impl Stamp {
    fn of(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        use cap_std::fs::MetadataExt;
        Self {
            len: metadata.len(),
            modified: metadata.modified().ok(),
            #[cfg(unix)]
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    pub(super) fn of_file(file: &File) -> io::Result<Self> {
        Metadata::from_file(file).map(|metadata| Self::of(&metadata))
    }
}

/// A folder's content at one time.
#[derive(Debug)]
pub(crate) struct Scan {
    pub(crate) manifest: Arc<Manifest>,
    /// For each entry that is a file.
    pub(crate) stamps: Vec<Option<Stamp>>,
    /// There is one exactly when the folder has its sentinel.
    pub(crate) version: Option<Version>,
    pub(crate) installed: bool,
    /// Content that no manifest can hold.
    pub(crate) skipped: Vec<Skipped>,
    /// The names at the top that have a meaning of their own, other than the sentinel.
    pub(crate) reserved: Vec<String>,
}

#[derive(Default)]
struct Walk {
    found: BTreeMap<String, (Kind, Option<Stamp>)>,
    skipped: Vec<Skipped>,
    reserved: Vec<String>,
}

impl Scan {
    pub(crate) fn new(
        root: &Folder,
        last: Option<&Self>,
        cancel: &CancellationToken,
    ) -> Result<Self> {
        let mut walk = Walk::default();
        walk.visit(root, "", cancel)?;
        let Walk { found, mut skipped, reserved } = walk;
        let (mut entries, stamps): (Vec<_>, Vec<_>) =
            found.into_iter().map(|(path, (kind, stamp))| (Entry { path, kind }, stamp)).unzip();

        let scratch = || (Tree::new(root), Vec::new());
        entries.par_iter_mut().zip(&stamps).try_for_each_init(
            scratch,
            |scratch, (entry, stamp)| {
                let Kind::File { chunks, .. } = &mut entry.kind else { return Ok(()) };
                *chunks = match last.and_then(|last| last.unchanged(&entry.path, *stamp)) {
                    Some(Kind::File { chunks, .. }) => chunks.clone(),
                    _ => {
                        let (folder, name) = scratch.0.locate(&entry.path)?;
                        chunker::chunks(folder.open_file(name)?, &mut scratch.1, || {
                            cancel.is_cancelled()
                        })
                        .map_err(folder.failed("read", name))?
                        .ok_or(Error::Stopped)?
                    }
                };
                Ok::<_, Error>(())
            },
        )?;

        let links = Links::new(&entries);
        let verdicts: Vec<_> = (entries.iter())
            .map(|e| if let Kind::Link { .. } = e.kind { links.check(&e.path) } else { Ok(()) })
            .collect();
        let kept = entries.into_iter().zip(stamps).zip(verdicts).filter_map(|(found, verdict)| {
            verdict.map_err(|why| skipped.push(Skipped::new(&found.0.path, why))).ok()?;
            Some(found)
        });
        let (entries, stamps) = kept.unzip();
        Self::finish(root, Arc::new(Manifest::new(entries)), stamps, skipped, reserved)
    }

    /// The scan of a folder to which `manifest` has just been written.
    pub(crate) fn of_written(root: &Folder, manifest: Arc<Manifest>) -> Result<Self> {
        let stamp = |tree: &mut Tree, Entry { path, .. }: &Entry| {
            let (folder, name) = tree.locate(path)?;
            Ok(folder.metadata(name)?.filter(Metadata::is_file).as_ref().map(Stamp::of))
        };
        let stamps = manifest.entries().par_iter().map_init(|| Tree::new(root), stamp);
        let stamps = stamps.collect::<Result<_>>()?;
        Self::finish(root, manifest, stamps, Vec::new(), Vec::new())
    }

    fn finish(
        root: &Folder,
        manifest: Arc<Manifest>,
        stamps: Vec<Option<Stamp>>,
        skipped: Vec<Skipped>,
        reserved: Vec<String>,
    ) -> Result<Self> {
        let sentinel = manifest.find(SENTINEL).map(|_| root.read(SENTINEL, SENTINEL_HEAD));
        let version = sentinel.transpose()?.map(|bytes| Version::of_sentinel(&bytes));
        let installed = root.metadata(INSTALL)?.is_some_and(|metadata| metadata.is_dir());
        Ok(Self { manifest, stamps, version, installed, skipped, reserved })
    }

    fn unchanged(&self, path: &str, stamp: Option<Stamp>) -> Option<&Kind> {
        let index = self.manifest.find(path).filter(|index| self.stamps[*index] == stamp)?;
        Some(&self.manifest.entries()[index].kind)
    }
}

impl Walk {
    fn visit(&mut self, folder: &Folder, prefix: &str, cancel: &CancellationToken) -> Result<()> {
        if cancel.is_cancelled() {
            return Err(Error::Stopped);
        }
        for name in folder.names()? {
            let path = format!("{prefix}{}", name.to_string_lossy());
            match name.to_str() {
                None => self.skip(&path, "has a name that is not Unicode"),
                Some(name) if names::is_litter(name) => {}
                Some(name) if prefix.is_empty() && name != SENTINEL && names::is_reserved(name) => {
                    self.reserved.push(path);
                }
                Some(name) => self.add(folder, name, path, cancel)?,
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        folder: &Folder,
        name: &str,
        path: String,
        cancel: &CancellationToken,
    ) -> Result<()> {
        let Some(metadata) = folder.metadata(name)? else { return Ok(()) };
        if let Err(reason) = check_path(&path) {
            self.skip(&path, reason);
        } else if metadata.is_file() {
            let kind = Kind::File { executable: is_executable(&metadata), chunks: Vec::new() };
            self.found.insert(path, (kind, Some(Stamp::of(&metadata))));
        } else if path == SENTINEL {
            self.skip(&path, "is not a regular file");
        } else if metadata.is_dir() {
            self.visit(&folder.child(name)?, &format!("{path}/"), cancel)?;
            self.found.insert(path, (Kind::Folder, None));
        } else if !metadata.is_symlink() {
            self.skip(&path, "is neither a file, a folder nor a link");
        } else if let Some(target) = link_target(&folder.read_link(name)?) {
            self.found.insert(path, (Kind::Link { target }, None));
        } else {
            self.skip(&path, "is a link whose target is not Unicode");
        }
        Ok(())
    }

    fn skip(&mut self, path: &str, reason: &str) {
        self.skipped.push(Skipped::new(path, reason));
    }
}

/// The target with `/` between its names, and at its start if it is not relative.
fn link_target(target: &Path) -> Option<String> {
    let text = target.to_str()?.replace(std::path::MAIN_SEPARATOR, "/");
    Some(if target.has_root() && !text.starts_with('/') { format!("/{text}") } else { text })
}

#[cfg(unix)]
fn is_executable(metadata: &Metadata) -> bool {
    cap_std::fs::MetadataExt::mode(metadata) & 0o100 != 0
}

#[cfg(not(unix))]
fn is_executable(_: &Metadata) -> bool {
    false
}
