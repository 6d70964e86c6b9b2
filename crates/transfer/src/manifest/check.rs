//! What a manifest must pass before anything is written for it.

use std::{collections::HashSet, sync::Arc};

use super::{
    entries::{Entry, Kind, MAX_CHUNK, Manifest},
    links::Links,
    names,
    rules::PathRules,
};

/// The most bytes in a path, and in the target of a link.
const MAX_PATH: usize = 4096;
/// The most names in a path. It also bounds the recursion of whatever walks a folder.
pub const MAX_DEPTH: usize = 128;

/// The first entry of a manifest that is wrong.
#[derive(Debug, PartialEq, Eq)]
pub struct Flaw {
    /// The path of the entry.
    pub path: String,
    /// What is wrong, as the rest of a sentence that starts with the path.
    pub reason: &'static str,
}

/// Which names the file system that is written to cannot hold.
#[derive(Debug, Clone, Copy, Default)]
pub struct FileSystem {
    /// Names that differ only in case or Unicode form are one name.
    pub folds_names: bool,
    /// Only names that are legal on Windows can be used.
    pub windows: bool,
}

impl FileSystem {
    /// What holds for every file system of this machine. Whether one of them folds names shows only
    /// once there is a file on it to look for.
    pub(crate) const HOST: Self = Self { folds_names: false, windows: cfg!(windows) };
}

/// A manifest that names nothing outside its folder, and nothing that its rules keep back.
#[derive(Debug)]
pub struct CheckedManifest {
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) rules: &'static dyn PathRules,
}

impl CheckedManifest {
    /// Checks `manifest` for this machine.
    pub fn new(manifest: Arc<Manifest>, rules: &'static dyn PathRules) -> Result<Self, Flaw> {
        manifest.check(rules, FileSystem::HOST)?;
        Ok(Self { manifest, rules })
    }
}

/// Checks that `path` can name content.
pub(crate) fn check_path(path: &str, rules: &dyn PathRules) -> Result<(), &'static str> {
    if !path.split('/').all(names::is_plain) {
        return Err(rules.reasons().not_plain);
    }
    if path.len() > MAX_PATH || path.split('/').count() > MAX_DEPTH {
        return Err("is too long or too deep a path");
    }
    rules.check(path)
}

impl Manifest {
    /// Checks that every entry can be written to such a file system, and stays inside the folder.
    pub fn check(&self, rules: &dyn PathRules, file_system: FileSystem) -> Result<(), Flaw> {
        let links = Links::new(self.entries(), rules);
        let mut seen = HashSet::new();
        for entry in self.entries() {
            let flaw = |reason| Flaw { path: entry.path.clone(), reason };
            self.check_entry(entry, rules, &links).map_err(flaw)?;
            if file_system.windows && !is_legal_on_windows(entry) {
                return Err(flaw("is not a legal name on Windows"));
            }

            // This also finds a path that is listed twice.
            let path_on_disk = match file_system.folds_names {
                true => names::fold(&entry.path),
                false => entry.path.clone(),
            };
            if !seen.insert(path_on_disk) {
                return Err(flaw("clashes with another name on this file system"));
            }
        }
        Ok(())
    }

    fn check_entry(
        &self,
        entry: &Entry,
        rules: &dyn PathRules,
        links: &Links,
    ) -> Result<(), &'static str> {
        check_path(&entry.path, rules)?;

        // The parent must be a real folder. If it were a link, the entry would be written wherever
        // that link leads.
        if let Some((parent, _)) = entry.path.rsplit_once('/')
            && self.kind(parent) != Some(&Kind::Folder)
        {
            return Err(rules.reasons().no_parent);
        }

        match &entry.kind {
            Kind::Folder => Ok(()),
            Kind::File { chunks, .. } => {
                if chunks.iter().any(|chunk| !(1..=MAX_CHUNK).contains(&chunk.len())) {
                    return Err("has a chunk of an impossible size");
                }
                Ok(())
            }
            Kind::Link { target } => {
                if !(1..=MAX_PATH).contains(&target.len()) || target.contains('\0') {
                    return Err("is a link with an impossible target");
                }
                links.check(&entry.path)
            }
        }
    }
}

fn is_legal_on_windows(Entry { path, kind }: &Entry) -> bool {
    if let Kind::Link { target } = kind {
        // A target may have `.` and `..` in it, which are no names of files.
        let mut target_names = target.split('/').filter(|name| names::is_plain(name));
        if !target_names.all(names::is_legal_on_windows) {
            return false;
        }
    }
    path.split('/').all(names::is_legal_on_windows)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::rules::AnyPath;

    /// `a/` is a folder, `a>b` a link, and anything else a file.
    fn entry(spec: &str) -> Entry {
        if let Some((path, target)) = spec.split_once('>') {
            Entry { path: path.into(), kind: Kind::Link { target: target.into() } }
        } else if let Some(path) = spec.strip_suffix('/') {
            Entry { path: path.into(), kind: Kind::Folder }
        } else {
            Entry { path: spec.into(), kind: Kind::File { executable: false, chunks: vec![] } }
        }
    }

    fn check(specs: &[&str], file_system: FileSystem) -> Result<(), Flaw> {
        let entries = specs.iter().map(|spec| entry(spec)).collect();
        Manifest::new(entries).check(&AnyPath, file_system)
    }

    #[test]
    fn ordinary_content_passes() {
        let specs = ["src/", "src/up>..", "l>src", "gone>nowhere", ".hidden/", ".hidden/x"];
        assert_eq!(check(&specs, FileSystem::default()), Ok(()));
    }

    #[test]
    fn nothing_outside_the_folder_can_be_named() {
        for specs in [
            &["/etc/passwd"][..],
            &["../", "../x"],
            &["a/", "a/../../x"],
            &["a/", "a//b"],
            &["twice", "twice"],
            &["l>/etc"],
            &["l>.."],
            &["d/", "l>d", "l/x"],
            &["here>.", "l>here/.."],
            &["here>.", "l>HERE/.."],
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
