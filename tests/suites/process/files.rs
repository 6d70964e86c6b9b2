//! Stored files that are damaged, or of a later release.

use std::{fs, path::Path};

use dunlin::identity::cbor;
use dunlin_tests::{
    folder,
    harness::{Machine, eventually, wait_until},
};
use serde_json::{Value, json};

use crate::{arg, assert_says, cluster};

/// Two nodes that are stopped. The first has written every kind of file, and has the item `x`.
fn used() -> [Machine; 2] {
    let [mut a, mut b] = cluster();
    a.down().unwrap();
    a.up(&["--raft-expect", "1", "--catalog", "cluster"]).unwrap();
    folder::write(&b.item("x"), &[("version.ini", b"1"), ("game", b"game")]).unwrap();
    eventually(|| a.run(&["catalog", "add", "x"])).unwrap();
    eventually(|| a.run(&["get", "x"])).unwrap();
    a.run(&["install", "x"]).unwrap();
    a.run(&["allow", &b.id().unwrap()]).unwrap();
    a.down().unwrap();
    b.down().unwrap();
    [a, b]
}

/// The paths in the data folder, without the library and what has no content.
fn stored_files(machine: &Machine) -> Vec<String> {
    let files = folder::texts(&machine.path("data")).unwrap().into_iter();
    let files = files.filter(|(path, text)| !path.starts_with("library/") && !text.is_empty());
    files.map(|(path, _)| path).collect()
}

/// Checks that the command names the file and the `cause`, and leaves those `bytes` in it.
fn assert_refuses(machine: &Machine, args: &[&str], path: &Path, bytes: &[u8], cause: &str) {
    let sound = fs::read(path).unwrap();
    fs::write(path, bytes).unwrap();
    let error = machine.refused(args, 1).unwrap();
    assert_says(&error, arg(path));
    assert_says(&error, cause);
    assert!(fs::read(path).unwrap() == bytes, "{path:?} was changed");
    fs::write(path, sound).unwrap();
}

/// A file of JSON or CBOR with this field set.
fn with_field(path: &Path, name: &str, value: Value) -> Vec<u8> {
    let bytes = fs::read(path).unwrap();
    if path.extension().is_some_and(|extension| extension == "cbor") {
        // A map of few fields has their number in its first byte.
        return match name {
            "version" => cbor::encode(&json!({"version": value})),
            _ => {
                [&[bytes[0] + 1], &bytes[1..], &cbor::encode(name), &cbor::encode(&value)].concat()
            }
        };
    }
    let mut file: Value = serde_json::from_slice(&bytes).unwrap();
    match &mut file {
        Value::Array(_) if name == "version" => file = json!({"version": value}),
        Value::Array(records) => records[0][name] = value,
        object => object[name] = value,
    }
    file.to_string().into()
}

#[test]
fn each_damaged_file_is_rebuilt_set_aside_or_named_and_none_is_overwritten() {
    let [mut a, _b] = used();
    let names = stored_files(&a);
    assert!(names.len() >= 11, "{names:?}");
    for name in &names {
        let path = a.path("data").join(name);
        let sound = fs::read(&path).unwrap();
        let cut = sound[..sound.len() / 2].to_vec();
        for damaged in [cut, folder::noise(1, sound.len())] {
            let is_set_aside = ["peers.json", "scores.cbor"].contains(&&**name);
            if !is_set_aside && !name.starts_with("index/") {
                assert_refuses(&a, &["up"], &path, &damaged, "");
                continue;
            }
            fs::write(&path, &damaged).unwrap();
            a.up(&[]).unwrap();
            wait_until(|| Ok(a.json(&["ls"])?[0]["downloaded"] == true)).unwrap();
            assert_eq!(a.json(&["verify", "x"]).unwrap()["intact"], true);
            if is_set_aside {
                a.node().unwrap().wait_for_log(name).unwrap();
                let aside = path.with_added_extension("damaged-1");
                assert_eq!(fs::read(&aside).unwrap(), damaged);
                fs::remove_file(aside).unwrap();
            }
            a.down().unwrap();
            fs::write(&path, &sound).unwrap();
        }
    }
}

#[test]
fn a_forced_get_writes_a_damaged_receipt_anew() {
    let [a, b] = cluster();
    folder::write(&b.item("x"), &[("version.ini", b"1"), ("game", b"game")]).unwrap();
    a.run(&["get", "x"]).unwrap();
    fs::write(a.item("x").join(".dunlin/content.json"), "{").unwrap();
    assert_says(&a.refused(&["verify", "x"], 1).unwrap(), "content.json");
    a.run(&["get", "x", "--force"]).unwrap();
    assert_eq!(a.json(&["verify", "x"]).unwrap()["intact"], true);
}

#[test]
fn later_fields_are_skipped_and_a_later_version_is_refused_and_left_as_it_is() {
    let [mut a, mut b] = used();
    let mut names = stored_files(&a);
    names.retain(|name| name.ends_with(".json") || name.ends_with(".cbor"));
    for name in names.iter().filter(|name| !name.starts_with("index/")) {
        let path = a.path("data").join(name);
        assert_refuses(&a, &["up"], &path, &with_field(&path, "version", json!(2)), "version 2");
    }

    let receipt = |name: &str| format!("library/x/.dunlin/{name}");
    let [content, install] = ["content.json", "install.cbor"].map(receipt);
    for name in names.iter().chain([&content, &install]) {
        let path = a.path("data").join(name);
        fs::write(&path, with_field(&path, "later", json!([{"a": 1}]))).unwrap();
    }
    fs::write(b.item("x").join("version.ini"), "2").unwrap();
    b.up(&[]).unwrap();
    a.up(&[]).unwrap();
    a.wait_for_members(2).unwrap();
    assert!(!a.node().unwrap().log().unwrap().contains("damaged"));
    a.wait_for(&["ls"], |ls| ls.as_array().unwrap().iter().any(|x| x["version"] == "2")).unwrap();
    for (name, command) in [(content, &["get", "x", "--force"][..]), (install, &["install", "x"])] {
        let path = a.path("data").join(name);
        assert_refuses(&a, command, &path, &with_field(&path, "version", json!(2)), "version 2");
        a.run(command).unwrap();
    }
}

#[test]
fn a_file_in_the_place_of_the_library_is_named() {
    let [mut a] = cluster();
    let file = a.path("file");
    fs::write(&file, "mine").unwrap();
    a.down().unwrap();
    assert_says(&a.refused(&["up", "--library", arg(&file)], 1).unwrap(), "is not a folder");
    assert_eq!(fs::read(file).unwrap(), b"mine");
}
