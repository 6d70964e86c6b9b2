//! What the manifest of an item may name, and what it must.

use dunlin_transfer::internal::manifest::{Flaw, Kind, Manifest, PathRules, Reasons, Selection};

use super::names::{SENTINEL, is_litter, is_reserved};

/// Keeps the reserved names and other programs' litter out of an item's content. The sentinel is
/// the one reserved name that is transferred.
#[derive(Debug)]
pub(crate) struct ItemRules;

impl PathRules for ItemRules {
    fn select(&self, name: &str, is_at_top: bool) -> Selection {
        if is_litter(name) {
            Selection::Ignored
        } else if is_at_top && name == SENTINEL {
            Selection::OnlyAsFile
        } else if is_at_top && is_reserved(name) {
            Selection::Reserved
        } else {
            Selection::Content
        }
    }

    fn check(&self, path: &str) -> Result<(), &'static str> {
        let top = path.split('/').next().unwrap_or(path);
        if is_reserved(top) && path != SENTINEL {
            return Err("is a reserved name");
        }
        if path.split('/').any(is_litter) {
            return Err("is a name that other programs keep for themselves");
        }
        Ok(())
    }

    fn forbids_link_to(&self, top_name: &str) -> bool {
        is_reserved(top_name)
    }

    fn reasons(&self) -> &'static Reasons {
        &Reasons {
            not_plain: "is not a plain path inside the item",
            no_parent: "is not inside one of the item's folders",
            link_leaves: "is a link that leaves the item",
        }
    }
}

/// The rules inside an item's install, where no name is reserved.
#[derive(Debug)]
pub(crate) struct InstallRules;

impl PathRules for InstallRules {
    fn reasons(&self) -> &'static Reasons {
        ItemRules.reasons()
    }
}

/// Content without a sentinel would never count as downloaded.
pub(crate) fn check_has_sentinel(manifest: &Manifest) -> Result<(), Flaw> {
    match manifest.kind(SENTINEL) {
        Some(Kind::File { .. }) => Ok(()),
        _ => Err(Flaw { path: SENTINEL.into(), reason: "is missing or not a file" }),
    }
}

#[cfg(test)]
mod tests {
    use dunlin_transfer::internal::manifest::{Entry, FileSystem};

    use super::*;

    /// `a/` is a folder, `a>b` a link, and anything else a file.
    fn manifest(specs: &[&str]) -> Manifest {
        let mut entries = Vec::new();
        for spec in specs {
            let (path, kind) = match (spec.split_once('>'), spec.strip_suffix('/')) {
                (Some((path, target)), _) => (path, Kind::Link { target: target.into() }),
                (_, Some(path)) => (path, Kind::Folder),
                _ => (*spec, Kind::File { executable: false, chunks: vec![] }),
            };
            entries.push(Entry { path: path.into(), kind });
        }
        Manifest::new(entries)
    }

    fn check_beside_a_sentinel(specs: &[&str]) -> Result<(), Flaw> {
        manifest(&[specs, &[SENTINEL]].concat()).check(&ItemRules, FileSystem::default())
    }

    #[test]
    fn reserved_names_are_ordinary_below_the_top() {
        let specs = ["src/", "src/local/", "src/version.ini", "src/up>..", "l>src", "gone>nowhere"];
        assert_eq!(check_beside_a_sentinel(&specs), Ok(()));
    }

    #[test]
    fn no_reserved_name_can_be_written_or_linked_to() {
        for specs in [
            &["LOCAL/", "LOCAL/save"][..],
            &[".Dunlin.json"],
            &["Version.INI"],
            &["version.ini"],
            &["l>Local/saves"],
            &["d/", "d/top>..", "l>d/top/.download"],
        ] {
            assert!(check_beside_a_sentinel(specs).is_err(), "{specs:?}");
        }
    }

    #[test]
    fn the_sentinel_must_be_a_file() {
        assert_eq!(check_has_sentinel(&manifest(&["version.ini"])), Ok(()));
        for spec in ["other", "version.ini/", "version.ini>other"] {
            assert!(check_has_sentinel(&manifest(&[spec])).is_err(), "{spec}");
        }
    }
}
