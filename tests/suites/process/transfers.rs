//! `share`, `ls` and a first `get`.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    process::Command,
};

use dunlin_tests::folder::{self, noise};
use serde_json::json;

use crate::{arg, assert_says, cluster};

#[test]
fn a_folder_arrives_with_its_script_its_links_and_all_that_is_empty() {
    let [a, b] = cluster();
    let source = a.path("My Game");
    let large = noise(1, 9 << 20);
    let files: [(_, &[u8]); 7] = [
        ("run.sh", b"#!/bin/sh\necho it runs\n"),
        ("data/large.bin", &large),
        ("data/empty", b""),
        ("src/local/写真.jpg", b"ordinary content"),
        ("a.jpg", b"lower"),
        ("con.txt", b"legal here"),
        ("local/save", b"mine"),
    ];
    folder::write(&source, &files).unwrap();
    fs::create_dir_all(source.join("no/thing")).unwrap();
    fs::set_permissions(source.join("run.sh"), PermissionsExt::from_mode(0o755)).unwrap();
    for (link, target) in [("to-data", "data"), ("dangling", "gone"), ("out", "/etc")] {
        symlink(target, source.join(link)).unwrap();
    }

    let shared = a.spawn(&["share", arg(&source)]).unwrap().finish().unwrap();
    assert_says(&shared.stderr, "\"local\" is a reserved name, and stays behind");
    assert_says(&shared.stderr, "\"out\" is a link that leaves the item");
    assert!(!source.join("version.ini").exists(), "the source is left as it is");

    let got = b.json(&["get", "My Game"]).unwrap();
    let size = got["bytes_total"].clone();
    assert_eq!(got["sources"], json!([{"id": a.id().unwrap(), "bytes": size}]));
    assert_eq!(folder::compare(&source, &b.item("My Game"), &["local", "out"]).unwrap(), 13);
    // Through the shell, which opens the file anew and refuses one that is not executable.
    let script =
        Command::new("sh").arg("-c").arg("./run.sh").current_dir(b.item("My Game")).output();
    assert_eq!(script.unwrap().stdout, b"it runs\n");

    let version = fs::read_to_string(b.item("My Game/version.ini")).unwrap();
    assert!(version.trim().len() == 8 && version.starts_with("20"), "{version} is no date");
    let row = json!({"id": "My Game", "version": version.trim(), "size": size, "sources": 1,
        "manifest_hash": got["manifest_hash"], "downloaded": true, "installed": false,
        "availability": "ready", "name": "My Game"});
    a.wait_for(&["ls"], |rows| *rows == json!([row])).unwrap();
    assert_eq!(b.json(&["get", "My Game"]).unwrap()["bytes_fetched"], 0);
}

#[cfg(target_os = "linux")]
#[test]
fn names_that_only_some_file_systems_tell_apart_or_allow_all_arrive() {
    let [a, b] = cluster();
    let names = ["a.jpg", "a.JPG", "caf\u{e9}", "cafe\u{301}", "dir./file"];
    folder::write(&a.path("x"), &names.map(|name| (name, name.as_bytes()))).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    b.run(&["get", "x"]).unwrap();
    assert_eq!(folder::compare(&a.path("x"), &b.item("x"), &[]).unwrap(), 6);
    b.run(&["install", "x"]).unwrap();
    assert_eq!(folder::texts(&b.item("x/local")).unwrap(), folder::texts(&a.path("x")).unwrap());
}

#[test]
fn an_empty_file_and_an_empty_folder_each_arrive_alone() {
    let [a, b] = cluster();
    folder::write(&a.path("file"), &[("empty", b"")]).unwrap();
    folder::write(&a.path("folder/empty"), &[]).unwrap();
    folder::write(&a.path("nothing"), &[]).unwrap();
    for (id, entries) in [("file", 1), ("folder", 1), ("nothing", 0)] {
        a.run(&["share", arg(&a.path(id))]).unwrap();
        b.run(&["get", id]).unwrap();
        assert_eq!(folder::compare(&a.path(id), &b.item(id), &[]).unwrap(), entries);
    }
}

#[test]
#[ignore = "needs the toolchain's documentation"]
fn docs_of_the_toolchain_arrive_identical() {
    let sysroot = Command::new("rustc").args(["--print", "sysroot"]).output().unwrap().stdout;
    let docs = Path::new(str::from_utf8(&sysroot).unwrap().trim()).join("share/doc");
    let [a, b] = cluster();
    a.run(&["share", arg(&docs)]).unwrap();
    b.run(&["get", "doc"]).unwrap();
    assert!(folder::compare(&docs, &b.item("doc"), &[]).unwrap() > 10_000);
}

#[test]
fn a_download_uses_every_source_and_outlives_the_first() {
    let [mut a, mut b, c, d] = cluster();
    crate::swarm::restart(&mut a, &["--upload-limit", "8M"]);
    crate::swarm::restart(&mut b, &["--upload-limit", "8M"]);
    folder::write(&a.item("x"), &[("large", &noise(1, 16 << 20)), ("local/save", b"")]).unwrap();
    a.run(&["share", arg(&a.item("x")), "--version", "1"]).unwrap();
    b.run(&["get", "x"]).unwrap();
    c.wait_for(&["ls"], |rows| rows[0]["sources"] == 2).unwrap();
    assert_eq!(c.json(&["get", "x"]).unwrap()["sources"].as_array().unwrap().len(), 2);

    a.down().unwrap();
    d.wait_for(&["ls"], |rows| rows[0]["sources"] == 2).unwrap();
    d.run(&["get", "x"]).unwrap();
    folder::compare(&a.item("x"), &d.item("x"), &["local"]).unwrap();
}

#[test]
fn get_waits_for_a_source_and_gives_up_when_told() {
    let [a, b] = cluster();
    assert_says(&b.refused(&["get", "x", "--wait", "0"], 1).unwrap(), "no member supplied x");
    assert!(!b.item("x").exists());

    let waiting = b.spawn(&["get", "x"]).unwrap();
    waiting.wait_for_log("waiting up to 120 s").unwrap();
    folder::write(&a.path("x"), &[("file", b"late")]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    waiting.finish().unwrap().ok().unwrap();
    assert_eq!(fs::read(b.item("x/file")).unwrap(), b"late");
}

#[test]
fn what_cannot_be_an_item_is_refused_by_name() {
    let [a] = cluster();
    folder::write(&a.path(".hidden"), &[("file", b"")]).unwrap();
    folder::write(&a.item("x/x"), &[("file", b"")]).unwrap();
    for (path, wanted) in [
        ("missing", "missing"),
        (".hidden/file", "Not a directory"),
        (".hidden", "with --id"),
        ("", "this node's key"),
        ("data/library", "the library is inside it"),
        ("data/library/x/x", "part of the item that it would replace"),
    ] {
        assert_says(&a.refused(&["share", arg(&a.path(path))], 1).unwrap(), wanted);
    }
    assert_eq!(a.json(&["ls"]).unwrap(), json!([]));
}
