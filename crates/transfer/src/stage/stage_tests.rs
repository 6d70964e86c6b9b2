//! What a stage keeps, and where it never writes.

use std::{fs, path::Path};

use tempfile::TempDir;

use super::*;
use crate::manifest::AnyPath;

fn populate(root: &Path, files: &[(&str, &str)]) -> Folder {
    for (path, text) in files {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    Folder::open(root).unwrap()
}

/// Opens a stage in `parent` for the content of `source`.
fn open(parent: &Path, source: &Folder) -> (Stage, Vec<ChunkIndex>) {
    let cancel = CancellationToken::new();
    let manifest = Scan::fresh(source, &AnyPath, &cancel).unwrap().manifest;
    let manifest = CheckedManifest::new(manifest, &AnyPath).unwrap();
    Stage::open(&Folder::open(parent).unwrap(), "staging", manifest, &cancel).unwrap()
}

#[cfg(unix)]
#[test]
fn no_read_or_write_follows_a_link() {
    let dir = TempDir::new().unwrap();
    let source = populate(&dir.path().join("source"), &[("d/file", "x")]);
    populate(&dir.path().join("outside"), &[("file", "x")]);
    let (stage, _) = open(dir.path(), &source);
    fs::remove_dir(stage.tree.path().join("d")).unwrap();
    std::os::unix::fs::symlink(dir.path().join("outside"), stage.tree.path().join("d")).unwrap();

    let place = stage.manifest.places()[0];
    assert!(Tree::new(&source).read_verified(&stage.manifest, place).is_some());
    assert!(Tree::new(&stage.tree).read_verified(&stage.manifest, place).is_none());
    assert!(stage.write(&[0], b"x").is_err());
}

#[test]
fn a_stage_keeps_only_verified_chunks_and_resumes_with_the_rest() {
    let dir = TempDir::new().unwrap();
    let files = [("a", "aa"), ("b", "bb"), ("c", "cc"), ("z", "1")];
    let source = populate(&dir.path().join("source"), &files);
    let (stage, missing) = open(dir.path(), &source);
    assert_eq!(missing, [0, 1, 2, 3]);
    assert_eq!(stage.write(&[0, 1, 2], b"aaXXcc").unwrap(), [1]);
    assert!(!stage.tree.contains("b").unwrap());
    assert_eq!(open(dir.path(), &source).1, [1, 3]);

    fs::rename(source.path().join("c"), source.path().join("d")).unwrap();
    assert_eq!(open(dir.path(), &source).1, [1, 3], "another manifest reuses them too");
}
