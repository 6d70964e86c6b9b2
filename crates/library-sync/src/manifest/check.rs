//! What a manifest must pass before anything is written for it.

use std::collections::HashSet;

use super::{Entry, Kind, Links, MAX_CHUNK, Manifest};
use crate::names::{self, SENTINEL};

const MAX_PATH: usize = 4096;
pub(crate) const MAX_DEPTH: usize = 128;

/// The first entry that is wrong, and how.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Flaw {
    pub(crate) path: String,
    pub(crate) reason: &'static str,
}

/// What the file system that is written to cannot hold.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct FileSystem {
    /// Names that differ only in case or Unicode form are one name.
    pub(crate) folds_names: bool,
    pub(crate) windows: bool,
}

/// Checks that `path` names content of an item, or its sentinel.
pub(crate) fn check_path(path: &str) -> Result<(), &'static str> {
    let top = path.split('/').next().unwrap_or(path);
    if !path.split('/').all(names::is_plain) {
        Err("is not a plain path inside the item")
    } else if path.len() > MAX_PATH || path.split('/').count() > MAX_DEPTH {
        Err("is too long or too deep a path")
    } else if names::is_reserved(top) && path != SENTINEL {
        Err("is a reserved name")
    } else if path.split('/').any(names::is_litter) {
        Err("is a name that other programs keep for themselves")
    } else {
        Ok(())
    }
}

impl Manifest {
    pub(crate) fn check(&self, file_system: FileSystem) -> Result<(), Flaw> {
        if !matches!(self.kind(SENTINEL), Some(Kind::File { .. })) {
            return Err(Flaw { path: SENTINEL.into(), reason: "is missing or not a file" });
        }
        let (links, mut seen) = (Links::new(&self.entries, names::is_reserved), HashSet::new());
        for entry in &self.entries {
            let flaw = |reason| Flaw { path: entry.path.clone(), reason };
            self.check_entry(entry, &links).map_err(flaw)?;
            if file_system.windows && !is_legal_on_windows(entry) {
                return Err(flaw("is not a legal name on Windows"));
            }
            let name = if file_system.folds_names { names::fold } else { str::to_owned };
            if !seen.insert(name(&entry.path)) {
                return Err(flaw("clashes with another name on this file system"));
            }
        }
        Ok(())
    }

    fn check_entry(&self, entry: &Entry, links: &Links) -> Result<(), &'static str> {
        check_path(&entry.path)?;
        if let Some((parent, _)) = entry.path.rsplit_once('/')
            && self.kind(parent) != Some(&Kind::Folder)
        {
            return Err("is not inside one of the item's folders");
        }
        match &entry.kind {
            Kind::File { chunks, .. }
                if chunks.iter().any(|chunk| !(1..=MAX_CHUNK).contains(&chunk.len())) =>
            {
                Err("has a chunk of an impossible size")
            }
            Kind::Link { target }
                if !(1..=MAX_PATH).contains(&target.len()) || target.contains('\0') =>
            {
                Err("is a link with an impossible target")
            }
            Kind::Link { .. } => links.check(&entry.path),
            _ => Ok(()),
        }
    }
}

fn is_legal_on_windows(Entry { path, kind }: &Entry) -> bool {
    let target = if let Kind::Link { target } = kind { target } else { "" };
    let mut steps = path.split('/').chain(target.split('/').filter(|name| names::is_plain(name)));
    steps.all(names::is_legal_on_windows)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `a/` is a folder, `a>b` a link, and anything else a file.
    fn check(specs: &[&str], file_system: FileSystem) -> Result<(), Flaw> {
        let entry = |spec: &&str| match (spec.split_once('>'), spec.strip_suffix('/')) {
            (Some((path, to)), _) => {
                Entry { path: path.into(), kind: Kind::Link { target: to.into() } }
            }
            (_, Some(path)) => Entry { path: path.into(), kind: Kind::Folder },
            _ => Entry {
                path: spec.to_string(),
                kind: Kind::File { executable: false, chunks: vec![] },
            },
        };
        Manifest::new(specs.iter().chain(&[SENTINEL]).map(entry).collect()).check(file_system)
    }

    #[test]
    fn ordinary_content_passes() {
        let specs = ["src/", "src/local/", "src/version.ini", "src/up>..", "l>src", "gone>nowhere"];
        assert_eq!(check(&specs, FileSystem::default()), Ok(()));
    }

    #[test]
    fn nothing_outside_the_content_can_be_named() {
        for specs in [
            &["/etc/passwd"][..],
            &["../", "../x"],
            &["a/", "a/../../x"],
            &["a/", "a//b"],
            &["LOCAL/", "LOCAL/save"],
            &[".Dunlin.json"],
            &["Version.INI"],
            &["version.ini"],
            &["l>/etc"],
            &["l>.."],
            &["l>Local/saves"],
            &["d/", "l>d", "l/x"],
            &["here>.", "l>here/.."],
            &["here>.", "l>HERE/.."],
            &["d/", "d/top>..", "l>d/top/.download"],
            &["a>b", "b>a"],
        ] {
            assert!(check(specs, FileSystem::default()).is_err(), "{specs:?}");
        }
    }

    #[test]
    fn names_that_a_file_system_cannot_hold_are_named() {
        let strict = FileSystem { folds_names: true, windows: true };
        for specs in [&["a.JPG", "a.jpg"][..], &["e\u{301}", "\u{e9}"], &["con.txt"], &["dir."]] {
            assert_eq!(check(specs, FileSystem::default()), Ok(()));
            assert_eq!(check(specs, strict).unwrap_err().path, *specs.last().unwrap());
        }
    }
}
