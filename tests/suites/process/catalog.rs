//! The catalog file, which says what is served, fetched and removed.

use std::fs;

use dunlin_tests::folder;

use crate::{arg, assert_says, cluster, index::wait_for_list, machine};

#[test]
fn only_what_is_listed_is_served_or_removed_and_an_edit_takes_effect() {
    let [mut a, b] = cluster();
    for id in ["x", "y"] {
        folder::write(&a.item(id), &[("version.ini", b"1")]).unwrap();
    }
    let path = a.path("games.txt");
    let text = "\u{FEFF}\r\n x | The Game \r\n\r\n";
    fs::write(&path, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    a.down().unwrap();
    a.up(&["--catalog", arg(&path)]).unwrap();
    wait_for_list(&b, &[["x", "1"]]);
    assert_says(&b.run(&["ls"]).unwrap(), "The Game");
    assert_says(&a.refused(&["rm", "y", "--force"], 1).unwrap(), "y is not in the catalog");

    fs::write(&path, "y").unwrap();
    wait_for_list(&b, &[["y", "1"]]);
    fs::write(a.path("next"), "x\n../y").unwrap();
    fs::rename(a.path("next"), &path).unwrap();
    a.node().unwrap().wait_for_log("line 2").unwrap();
    b.run(&["get", "y"]).unwrap();

    a.down().unwrap();
    assert_says(&a.refused(&["up"], 1).unwrap(), "line 2");
    fs::write(&path, "y").unwrap();
    a.up(&[]).unwrap();
    assert_says(&a.refused(&["get", "x"], 1).unwrap(), "x is not in the catalog");
    a.down().unwrap();
    a.up(&["--catalog", "none"]).unwrap();
    wait_for_list(&b, &[["x", "1"], ["y", "1"]]);
}

#[test]
fn a_pin_beats_a_newer_version() {
    let [a, b, mut c] = cluster();
    let [old, new] = [(&a, "1"), (&b, "2")].map(|(machine, version)| {
        folder::write(&machine.item("x"), &[]).unwrap();
        let shared = machine.json(&["share", arg(&machine.item("x")), "--version", version]);
        shared.unwrap()["manifest_hash"].as_str().unwrap().to_owned()
    });
    fs::write(c.path("data/games"), format!("x | {old}")).unwrap();
    fs::write(c.path("data/config.toml"), "catalog = 'games'").unwrap();
    c.down().unwrap();
    c.up(&[]).unwrap();
    assert_eq!(c.json(&["get", "x"]).unwrap()["manifest_hash"], old);
    assert_says(&c.refused(&["get", "x", "--manifest", &new], 1).unwrap(), "the catalog pins x");
    assert_says(&c.refused(&["get", "y"], 1).unwrap(), "y is not in the catalog");
}

#[test]
fn a_catalog_that_cannot_be_used_fails_the_start() {
    let a = machine();
    let up =
        |catalog, status| a.refused(&["up", "--network", "local", "--catalog", catalog], status);
    let missing = a.path("missing");
    assert_says(&up(arg(&missing), 1).unwrap(), "cannot use the catalog");
}
