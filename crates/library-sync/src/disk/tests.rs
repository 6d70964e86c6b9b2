use std::{fs, path::Path};

use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::*;
use crate::Error;

fn populate(root: &Path, files: &[(&str, &str)]) -> Folder {
    fs::create_dir_all(root).unwrap();
    for (path, text) in files {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), text).unwrap();
    }
    Folder::open(root).unwrap()
}

fn scan(folder: &Folder) -> Scan {
    Scan::new(folder, None, &CancellationToken::new()).unwrap()
}

fn open(root: &Path, source: &Folder) -> (Stage, Vec<usize>) {
    let (library, id) = (populate(&root.join("library"), &[]), "item".parse().unwrap());
    Stage::open(&library, &id, scan(source).manifest, &CancellationToken::new()).unwrap()
}

/// A `step` that fails after `steps` calls.
fn crash_after(mut steps: usize) -> impl FnMut() -> Result<()> {
    move || steps.checked_sub(1).map(|left| steps = left).ok_or(Error::Stopped)
}

#[test]
fn the_hash_covers_content_and_leaves_out_reserved_names_and_litter() {
    let dir = TempDir::new().unwrap();
    let hash = |name, files| scan(&populate(&dir.path().join(name), files)).manifest.hash();
    let plain = hash("a", &[("version.ini", "1"), ("src/local/x", "abc")]);
    let littered = [
        ("version.ini", "1"),
        ("src/local/x", "abc"),
        ("Local/save", "mine"),
        (".sync/id", "7"),
        ("src/Thumbs.db", ""),
        ("big.eti.!sync", ""),
    ];
    assert_eq!(hash("b", &littered), plain);
    assert_ne!(hash("c", &[("version.ini", "1"), ("src/local/x", "abd")]), plain);
    // Members of different releases must agree on it.
    assert_eq!(
        plain.to_string(),
        "b1040a8200bea07b41504d43a57fa486cc3a9dbf7ac7cbda0557ce1feb07c652"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn what_cannot_be_shared_is_named() {
    use std::{
        ffi::OsStr,
        os::unix::{ffi::OsStrExt, fs::symlink, net::UnixListener},
    };
    let dir = TempDir::new().unwrap();
    let folder = populate(dir.path(), &[("d/file", "x")]);
    for (link, target) in [("in", "d"), ("dangling", "gone"), ("out", "/etc"), ("save", "local/s")]
    {
        symlink(target, dir.path().join(link)).unwrap();
    }
    fs::write(dir.path().join(OsStr::from_bytes(b"caf\xE9")), "").unwrap();
    UnixListener::bind(dir.path().join("socket")).unwrap();

    let scan = scan(&folder);
    let kept: Vec<_> = scan.manifest.entries().iter().map(|entry| entry.path.as_str()).collect();
    assert_eq!(kept, ["d", "d/file", "dangling", "in"]);
    let mut skipped: Vec<_> = scan.skipped.iter().map(|skipped| skipped.path.as_str()).collect();
    skipped.sort();
    assert_eq!(skipped, ["caf\u{FFFD}", "out", "save", "socket"]);
}

#[cfg(unix)]
#[test]
fn no_read_or_write_follows_a_link() {
    let dir = TempDir::new().unwrap();
    let source = populate(&dir.path().join("source"), &[("version.ini", "1"), ("d/file", "x")]);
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
    let files = [("a", "aa"), ("b", "bb"), ("c", "cc"), ("version.ini", "1")];
    let source = populate(&dir.path().join("source"), &files);
    let (stage, missing) = open(dir.path(), &source);
    assert_eq!(missing, [0, 1, 2, 3]);
    assert_eq!(stage.write(&[0, 1, 2], b"aaXXcc").unwrap(), [1]);
    assert!(!stage.tree.contains("b").unwrap());
    assert_eq!(open(dir.path(), &source).1, [1, 3]);

    fs::rename(source.path().join("c"), source.path().join("d")).unwrap();
    assert_eq!(open(dir.path(), &source).1, [1, 3], "another manifest reuses them too");
}

#[test]
fn a_commit_stopped_at_any_step_and_again_in_recovery_ends_wholly_old_or_wholly_new() {
    let old = [("version.ini", "1"), ("gone", "o"), ("d/x", "old"), ("local/save", "mine")];
    let new = [("version.ini", "2"), ("d", "now a file"), ("e/y", "new")];
    for first in 0.. {
        let dir = TempDir::new().unwrap();
        let item = populate(&dir.path().join("library/item"), &old);
        let source = populate(&dir.path().join("source"), &new);
        let (old_hash, new_hash) = (scan(&item).manifest.hash(), scan(&source).manifest.hash());
        let (stage, missing) = open(dir.path(), &source);
        stage.fill_from(&source, &stage.manifest, missing, &CancellationToken::new()).unwrap();

        let finished = commit(&stage, Origin::Download, &mut crash_after(first)).is_ok();
        for again in 0.. {
            let seen = scan(&item);
            assert!(seen.version.is_none() || [old_hash, new_hash].contains(&seen.manifest.hash()));
            if recover(&item, &mut crash_after(again)).is_ok() {
                break;
            }
        }
        assert_eq!(scan(&item).manifest.hash(), if first == 0 { old_hash } else { new_hash });
        assert_eq!(fs::read(item.path().join("local/save")).unwrap(), b"mine");
        if finished {
            assert!(first > 8, "the commit has more steps than {first}");
            assert_eq!(scan(&item).reserved.len(), 2, "only `local` and the receipts are left");
            break;
        }
    }
}
