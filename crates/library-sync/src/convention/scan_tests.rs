//! What the scan of an item finds.

use std::fs;

use tempfile::TempDir;

use crate::fixture::*;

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
fn where_every_file_is_executable_the_content_is_still_what_was_downloaded() {
    let fixture = Fixture::new();
    fixture.download(&[("version.ini", "1"), ("d/file", "1")]);
    let downloaded = scan(&fixture.item()).manifest.hash();
    let all = std::os::unix::fs::PermissionsExt::from_mode(0o755);
    let chmod = |path: &str| fs::set_permissions(fixture.path(path), fs::Permissions::clone(&all));
    chmod("d/file").unwrap();
    assert_ne!(scan(&fixture.item()).manifest.hash(), downloaded, "one file is an edit");
    for path in read(&fixture.path("")).keys() {
        chmod(path).unwrap();
    }
    assert_eq!(scan(&fixture.item()).manifest.hash(), downloaded);
}
