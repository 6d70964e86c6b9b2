//! `get` and `share` over an item that is already there.

use std::{fs, os::unix::fs::PermissionsExt};

use dunlin_tests::{
    folder::{self, noise},
    harness::Machine,
};

use crate::{arg, assert_says, cluster};

/// Shares exactly these files as `x`, and returns the manifest's hash.
fn share(machine: &Machine, version: &str, files: &[(&str, &[u8])]) -> String {
    let source = machine.path("x");
    fs::remove_dir_all(&source).ok();
    folder::write(&source, files).unwrap();
    let shared = machine.json(&["share", arg(&source), "--version", version]).unwrap();
    shared["manifest_hash"].as_str().unwrap().to_owned()
}

#[test]
fn an_update_fetches_only_what_is_new_and_leaves_the_install_alone() {
    let ([a, b], large) = (cluster(), noise(1, 12 << 20));
    share(&a, "1.9", &[("large", &large), ("dropped", b"old")]);
    b.run(&["get", "x"]).unwrap();
    folder::write(&b.item("x"), &[("local/save", b"mine")]).unwrap();

    share(&a, "1.10", &[("renamed", &[b"in front", &large[..]].concat())]);
    let fetched = b.json(&["get", "x"]).unwrap()["bytes_fetched"].as_u64().unwrap();
    assert!((1..2 << 20).contains(&fetched), "fetched {fetched} bytes");
    assert_eq!(fs::read(b.item("x/local/save")).unwrap(), b"mine");
    assert_eq!(b.json(&["ls"]).unwrap()[0]["installed"], true);
    fs::remove_dir_all(b.item("x/local")).unwrap();
    folder::compare(&a.path("x"), &b.item("x"), &[]).unwrap();
}

#[test]
fn a_users_own_work_is_replaced_only_by_force() {
    let [a, b, c, d] = cluster();
    share(&a, "1", &[("file", b"one")]);
    b.run(&["get", "x"]).unwrap();
    fs::write(b.item("x/file"), b"own").unwrap();
    folder::write(&c.item("x"), &[("file", b"own"), ("locked/file", b"")]).unwrap();
    fs::set_permissions(c.item("x/locked"), PermissionsExt::from_mode(0o555)).unwrap();
    share(&d, "1", &[("file", b"own")]);

    share(&a, "2", &[("file", b"two")]);
    for (machine, why) in [(&b, "edited here"), (&c, "made here"), (&d, "shared from here")] {
        machine.wait_for(&["ls"], |rows| rows[0]["version"] == "2").unwrap();
        let error = machine.refused(&["get", "x"], 1).unwrap();
        assert_says(&error, why);
        assert_says(&error, "with --force");
        assert_eq!(fs::read(machine.item("x/file")).unwrap(), b"own");
        machine.run(&["get", "x", "--force"]).unwrap();
        assert_eq!(fs::read(machine.item("x/file")).unwrap(), b"two");
    }

    fs::write(a.item("x/notes"), b"own").unwrap();
    assert_says(&a.refused(&["share", arg(&a.path("x"))], 1).unwrap(), "edited here");
}

#[test]
fn two_contents_under_one_version_are_listed_and_chosen_by_hash() {
    let [a, b, c] = cluster();
    let hashes = [share(&a, "7", &[("file", b"a")]), share(&b, "7", &[("file", b"b")])];
    c.wait_for(&["ls"], |rows| !rows[1].is_null()).unwrap();
    let error = c.refused(&["get", "x"], 1).unwrap();
    [&hashes[0], &hashes[1], "--manifest"].iter().for_each(|text| assert_says(&error, text));
    c.run(&["get", "x", "--manifest", &hashes[1][..12]]).unwrap();
    assert_eq!(fs::read(c.item("x/file")).unwrap(), b"b");
}

#[test]
fn a_file_changed_behind_the_nodes_back_is_hashed_again_and_not_served_as_the_old() {
    let [a, b] = cluster();
    let old = share(&a, "1", &[("file", b"old")]);
    fs::write(a.item("x/file"), b"new").unwrap();
    assert_ne!(b.json(&["get", "x"]).unwrap()["manifest_hash"], old);
    assert_eq!(fs::read(b.item("x/file")).unwrap(), b"new");
}

#[test]
fn items_go_with_their_holder_and_return_with_it() {
    let [mut a, b] = cluster();
    share(&a, "1", &[("file", b"a")]);
    b.wait_for(&["ls"], |rows| rows[0]["id"] == "x").unwrap();
    a.down().unwrap();
    b.wait_for(&["ls"], |rows| rows[0].is_null()).unwrap();
    a.up(&[]).unwrap();
    b.wait_for(&["ls"], |rows| rows[0]["id"] == "x").unwrap();
}

#[test]
fn sharing_again_on_the_same_day_makes_a_newer_version() {
    let [a, b] = cluster();
    let versions = [b"1", b"1", b"2"].map(|content| {
        folder::write(&a.path("x"), &[("file", content)]).unwrap();
        let shared = a.json(&["share", arg(&a.path("x"))]).unwrap();
        assert_eq!(b.json(&["get", "x"]).unwrap()["manifest_hash"], shared["manifest_hash"]);
        shared["version"].as_str().unwrap().to_owned()
    });
    // Midnight may pass in between.
    assert!(versions[0] == versions[1] || versions[1].len() == 8 && versions[2].ends_with(".2"));
    assert!(versions[1] < versions[2]);
}
