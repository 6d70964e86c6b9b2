//! A data folder and its library as each release has written them.

use std::{fs, process::Command};

use dunlin_tests::{
    folder,
    harness::{Machine, Running, eventually},
};
use serde_json::json;

use crate::{arg, machine};

const ALPHA: &str = "a68df5f95e7f58843831eee8a0d5286d181fb11824ffb3d54ecb14cd554f3994";
const BETA: &str = "477615e25dab533215918fec9bcae90207e05a5e132d4ee3b49a7958f96d53de";

/// A running node on the folder of version 1. Its cluster's passphrase is in `join`.
fn alpha() -> Machine {
    let mut alpha = machine();
    let mut tar = Command::new("tar");
    tar.args(["-xzf", concat!(env!("CARGO_MANIFEST_DIR"), "/formats/golden/data-1.tar.gz")]);
    tar.current_dir(alpha.path(""));
    Running::spawn(tar, &[]).unwrap().finish().unwrap().ok().unwrap();
    alpha.up(&[]).unwrap();
    alpha
}

fn join(alpha: &Machine) -> Machine {
    let mut newcomer = machine();
    let status = alpha.json(&["status"]).unwrap();
    let peer = format!("{ALPHA}@{}", status["addrs"][0].as_str().unwrap());
    let mut up = newcomer.command(&["up", "--network", "local", "--peer", &peer]);
    up.env("DUNLIN_SECRET", "nine dunlins on a sandbar");
    newcomer.up_with(up).unwrap();
    newcomer
}

#[test]
fn version_1_keeps_its_key_its_settings_its_peers_and_its_store() {
    let alpha = alpha();
    assert_eq!(
        alpha.json(&["members"]).unwrap(),
        json!([{"id": ALPHA, "name": "alpha", "role": "worker", "state": "alive",
            "tags": {"room": "a"}, "location": [48.5, -11.25]}])
    );
    let auth = json!({"mode": "open", "allowed": [BETA], "revoked": ["3".repeat(64)]});
    assert_eq!(alpha.json(&["auth"]).unwrap(), auth);
    let peer = &alpha.json(&["peers"]).unwrap()[0];
    assert_eq!([&peer["id"], &peer["name"]], [BETA, "beta"]);
    assert!(peer["score"].is_number(), "{peer}");

    // The first is in the snapshot, and the last in the log behind it.
    for (key, value) in [("early", "1\n"), ("often", "10019\n"), ("late", "2\n")] {
        assert_eq!(eventually(|| alpha.run(&["kv", "get", key])).unwrap(), value);
    }
    assert_eq!(alpha.json(&["raft", "status"]).unwrap()["group"], "5d5f449904208b1d");
    // It succeeds only because the store remembers it by its name.
    alpha.run(&["kv", "cas", "--once", "first", "counter", "--absent", "1"]).unwrap();
    assert!(!alpha.node().unwrap().log().unwrap().contains("damaged"));
}

#[test]
fn version_1_keeps_its_items_its_install_and_its_unfinished_download() {
    let alpha = alpha();
    let newcomer = join(&alpha);
    for (id, title) in [("game", "The game"), ("own", "The own")] {
        assert_eq!(eventually(|| alpha.json(&["verify", id])).unwrap()["intact"], true);
        eventually(|| newcomer.run(&["get", id])).unwrap();
        folder::compare(&alpha.item(id), &newcomer.item(id), &["local"]).unwrap();
        assert!(alpha.run(&["ls"]).unwrap().contains(title));
    }

    // The inventory tells the installed files from the user's.
    assert_eq!(alpha.json(&["install", "game"]).unwrap()["changed"], false);
    crate::assert_says(&alpha.refused(&["uninstall", "game"], 1).unwrap(), "save");
    fs::remove_file(alpha.item("game").join("local/save")).unwrap();
    alpha.run(&["uninstall", "game"]).unwrap();

    let source = newcomer.path("large");
    for digit in "012345".chars().map(String::from) {
        folder::write(&source, &[(&digit, digit.repeat(1_000_000).as_bytes())]).unwrap();
    }
    fs::write(source.join("version.ini"), "1\n").unwrap();
    newcomer.run(&["share", arg(&source)]).unwrap();
    let fetched = eventually(|| alpha.json(&["get", "large"])).unwrap();
    assert_eq!(fetched["bytes_fetched"], 2_000_002);
    folder::compare(&source, &alpha.item("large"), &[]).unwrap();
}

/// A release that cut them elsewhere would take every large item for another content.
#[test]
fn chunks_end_where_they_did_in_version_1() {
    let [a] = crate::cluster();
    let files: [(_, &[u8]); 2] = [("noise", &folder::noise(1, 3 << 20)), ("version.ini", b"1")];
    folder::write(&a.path("x"), &files).unwrap();
    assert_eq!(
        a.json(&["share", arg(&a.path("x"))]).unwrap()["manifest_hash"],
        "71e76e87759df88ddd75fdede7aece708bab6dfec509d5bee1f7950258bace05"
    );
}
