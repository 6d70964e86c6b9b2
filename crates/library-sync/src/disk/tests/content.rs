//! What a scan finds, and what a stage keeps.

use super::*;

fn open(root: &Path, source: &Folder) -> (Stage, Vec<usize>) {
    let library = populate(&root.join("library"), &[]);
    Stage::open(&library, &id(), scan(source).manifest, &CancellationToken::new()).unwrap()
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

#[cfg(unix)]
#[test]
fn where_every_file_is_executable_the_content_is_still_what_was_downloaded() {
    let bench = Bench::new();
    bench.download(&[("version.ini", "1"), ("d/file", "1")]);
    let downloaded = scan(&bench.item()).manifest.hash();
    let all = std::os::unix::fs::PermissionsExt::from_mode(0o755);
    let chmod = |path: &str| fs::set_permissions(bench.path(path), fs::Permissions::clone(&all));
    chmod("d/file").unwrap();
    assert_ne!(scan(&bench.item()).manifest.hash(), downloaded, "one file is an edit");
    read(&bench.path("")).keys().for_each(|path| chmod(path).unwrap());
    assert_eq!(scan(&bench.item()).manifest.hash(), downloaded);
}
