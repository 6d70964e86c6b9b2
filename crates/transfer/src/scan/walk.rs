//! Lists the content of a folder with sizes and times, and reads no file.

use std::{collections::BTreeMap, path::Path};

use tokio_util::sync::CancellationToken;

use super::skipped::Skipped;
use crate::{
    disk::{Folder, Result, Stamp, check_cancel, is_executable, link_target},
    hash::{Digest, FieldHasher},
    manifest::{Kind, PathRules, Selection, check_path},
};

/// One entry that a walk found.
#[derive(Debug)]
pub(super) struct Found {
    /// A file has no chunks yet.
    pub(super) kind: Kind,
    /// There is a stamp exactly when it is a file.
    pub(super) stamp: Option<Stamp>,
}

/// What is in a folder, as far as its listings and metadata tell.
#[derive(Debug)]
pub struct Walk {
    pub(super) rules: &'static dyn PathRules,
    /// The content, by path.
    pub(super) found: BTreeMap<String, Found>,
    /// Content that no manifest can hold.
    pub(super) skipped: Vec<Skipped>,
    /// The paths that the rules call [reserved](Selection::Reserved).
    pub(super) reserved: Vec<String>,
}

/// How far a walk goes.
#[derive(Clone, Copy)]
enum Depth<'a> {
    TopOnly,
    All { before_listing: &'a dyn Fn(&Path), cancel: &'a CancellationToken },
}

impl Walk {
    /// Walks all the content.
    ///
    /// `before_listing` is called with each folder below `root` before that folder is listed. A
    /// caller that starts to watch the folder there misses no change.
    pub fn deep(
        root: &Folder,
        rules: &'static dyn PathRules,
        before_listing: impl Fn(&Path),
        cancel: &CancellationToken,
    ) -> Result<Self> {
        Self::new(root, rules, Depth::All { before_listing: &before_listing, cancel })
    }

    /// Walks only the top of the folder, which is all that [`top_digest`](Self::top_digest) needs.
    pub fn top(root: &Folder, rules: &'static dyn PathRules) -> Result<Self> {
        Self::new(root, rules, Depth::TopOnly)
    }

    /// A hash that changes when anything at the top of the folder does.
    pub fn top_digest(&self) -> Digest {
        self.digest_of(|path| !path.contains('/'))
    }

    /// A hash that changes when anything that was walked does.
    pub fn digest(&self) -> Digest {
        self.digest_of(|_| true)
    }

    fn new(root: &Folder, rules: &'static dyn PathRules, depth: Depth) -> Result<Self> {
        let mut walk =
            Self { rules, found: BTreeMap::new(), skipped: Vec::new(), reserved: Vec::new() };
        walk.visit_folder(root, "", depth)?;
        // A folder lists its names in any order, and the digests must not depend on that.
        walk.skipped.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(walk)
    }

    /// The digests are stored between runs, so what goes into them is a format.
    fn digest_of(&self, counts: impl Fn(&str) -> bool) -> Digest {
        const FOLDER: u64 = 0;
        const LINK: u64 = 1;
        const FILE: u64 = 2;

        let mut hasher = FieldHasher::new("dunlin 1 walk");
        for (path, found) in self.found.iter().filter(|(path, _)| counts(path)) {
            hasher.bytes(path);
            if let Some(stamp) = found.stamp {
                hasher.number(FILE);
                hasher.number(stamp.len);
                hasher.number(stamp.modified as u64);
                hasher.number(stamp.changed as u64);
            } else if let Kind::Link { target } = &found.kind {
                hasher.number(LINK);
                hasher.bytes(target);
            } else {
                hasher.number(FOLDER);
            }
        }
        for skipped in self.skipped.iter().filter(|skipped| counts(&skipped.path)) {
            hasher.bytes(&skipped.path);
        }
        hasher.finish()
    }

    /// `prefix` is the path of `folder` with a `/` at its end, and is empty at the top.
    fn visit_folder(&mut self, folder: &Folder, prefix: &str, depth: Depth) -> Result<()> {
        for name in folder.names()? {
            let path = format!("{prefix}{}", name.to_string_lossy());
            let Some(name) = name.to_str() else {
                self.skip(&path, "has a name that is not Unicode");
                continue;
            };
            match self.rules.select(name, prefix.is_empty()) {
                Selection::Ignored => {}
                Selection::Reserved => self.reserved.push(path),
                selection => self.visit_entry(folder, name, path, selection, depth)?,
            }
        }
        Ok(())
    }

    fn visit_entry(
        &mut self,
        folder: &Folder,
        name: &str,
        path: String,
        selection: Selection,
        depth: Depth,
    ) -> Result<()> {
        // The entry may have been deleted since its folder was listed.
        let Some(metadata) = folder.metadata(name)? else { return Ok(()) };

        if let Err(reason) = check_path(&path, self.rules) {
            self.skip(&path, reason);
        } else if metadata.is_file() {
            let kind = Kind::File { executable: is_executable(&metadata), chunks: Vec::new() };
            self.found.insert(path, Found { kind, stamp: Some(Stamp::of(&metadata)) });
        } else if selection == Selection::OnlyAsFile {
            self.skip(&path, "is not a regular file");
        } else if metadata.is_dir() {
            if let Depth::All { before_listing, cancel } = depth {
                before_listing(&folder.path().join(name));
                check_cancel(cancel)?;
                self.visit_folder(&folder.child(name)?, &format!("{path}/"), depth)?;
            }
            self.found.insert(path, Found { kind: Kind::Folder, stamp: None });
        } else if !metadata.is_symlink() {
            self.skip(&path, "is neither a file, a folder nor a link");
        } else if let Some(target) = link_target(&folder.read_link(name)?) {
            self.found.insert(path, Found { kind: Kind::Link { target }, stamp: None });
        } else {
            self.skip(&path, "is a link whose target is not Unicode");
        }
        Ok(())
    }

    fn skip(&mut self, path: &str, reason: &str) {
        self.skipped.push(Skipped::new(path, reason));
    }
}
