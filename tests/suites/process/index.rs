//! The library's folder changes, and the members' lists follow.

use std::fs;

use dunlin_tests::{folder, harness::Machine};
use serde_json::{Value, json};

use crate::{arg, assert_says, cluster};

/// Waits until the machine lists exactly these ids and versions.
pub(crate) fn wait_for_list(machine: &Machine, wanted: &[[&str; 2]]) {
    let brief = |row: &Value| json!([row["id"], row["version"]]);
    let list = |rows: &Value| Value::from_iter(rows.as_array().unwrap().iter().map(brief));
    machine.wait_for(&["ls"], |rows| list(rows) == json!(wanted)).unwrap();
}

fn counters_at_rest(machine: &Machine) -> Value {
    machine.wait_for(&["library"], |library| library["scanning"] == 0).unwrap()["counters"].take()
}

/// On ext4 the new folder often has the inode of the old one, and so looks the same.
#[test]
fn a_library_that_is_made_anew_in_an_instant_is_still_watched() {
    let [a] = cluster();
    counters_at_rest(&a);
    let library = a.path("data/library");
    fs::remove_dir(&library).and_then(|()| fs::create_dir(&library)).unwrap();
    for id in ["y", "z"] {
        folder::write(&a.item(id), &[("version.ini", b"1")]).unwrap();
        a.wait_for(&["ls"], |rows| rows.to_string().contains(&format!("\"{id}\""))).unwrap();
    }
}

#[test]
fn a_folder_that_is_copied_in_changed_renamed_and_deleted_is_followed() {
    let [a, b] = cluster();
    folder::write(&a.item("x"), &[("file", b"a"), ("version.ini", b"\xEF\xBB\xBF 1 \r\n")])
        .unwrap();
    folder::write(&a.item("no item"), &[("file", b"a")]).unwrap();
    wait_for_list(&b, &[["x", "1"]]);

    let size = |size: u64| b.wait_for(&["ls"], |rows| rows[0]["size"] == size).unwrap();
    let deep = "0/1/2/3/4/5/6/7/8/9/file";
    for len in [100, 200] {
        folder::write(&a.item("x"), &[(deep, &vec![0; len])]).unwrap();
        size(9 + len as u64);
    }
    fs::rename(a.item("x"), a.item("y")).unwrap();
    wait_for_list(&b, &[["y", "1"]]);
    folder::write(&a.item("y"), &[(deep, b"")]).unwrap();
    size(9);

    fs::create_dir(a.item("y/local")).unwrap();
    fs::remove_file(a.item("y/version.ini")).unwrap();
    wait_for_list(&b, &[]);
    a.wait_for(&["ls"], |rows| rows[0]["availability"] == "local_only").unwrap();
    fs::remove_dir_all(a.item("y")).unwrap();
    wait_for_list(&a, &[]);
}

#[test]
fn a_change_to_one_item_of_a_thousand_is_one_small_delta() {
    let [a, b] = cluster();
    for number in 0..1000 {
        folder::write(&a.path("large").join(number.to_string()), &[("version.ini", b"1")]).unwrap();
    }
    a.run(&["library", arg(&a.path("large"))]).unwrap();
    b.wait_for(&["ls"], |rows| !rows[999].is_null()).unwrap();
    let before = counters_at_rest(&a);

    fs::write(a.path("next"), "22").unwrap();
    fs::rename(a.path("next"), a.path("large/0/version.ini")).unwrap();
    b.wait_for(&["ls"], |rows| rows[0]["version"] == "22").unwrap();
    let after = counters_at_rest(&a);
    let more = |name: &str| after[name].as_u64().unwrap() - before[name].as_u64().unwrap();
    assert_eq!(["deltas_sent", "snapshots_sent", "bytes_hashed"].map(more), [1, 0, 2]);
    assert!(more("delta_bytes_sent") < 500, "{before} and then {after}");
}

#[test]
fn a_start_hashes_only_what_changed_and_the_index_can_be_lost() {
    let [mut a, b] = cluster();
    for id in ["x", "y"] {
        folder::write(&a.item(id), &[("d/e/file", b"12345"), ("version.ini", b"1")]).unwrap();
        a.run(&["share", arg(&a.item(id))]).unwrap();
    }
    let revision = a.json(&["library"]).unwrap()["revision"].as_u64().unwrap();
    let mut restart = |meanwhile: &dyn Fn(&Machine)| {
        a.down().unwrap();
        meanwhile(&a);
        a.up(&[]).unwrap();
        let hashed = counters_at_rest(&a)["bytes_hashed"].take();
        let own = a.json(&["ls"]).unwrap();
        let is_same =
            |rows: &Value| (0..2).all(|n| rows[n]["manifest_hash"] == own[n]["manifest_hash"]);
        b.wait_for(&["ls"], is_same).unwrap();
        (hashed, a.json(&["library"]).unwrap()["revision"].as_u64().unwrap())
    };
    assert_eq!(restart(&|_| {}), (json!(0), revision));
    let edit = |a: &Machine| fs::write(a.item("x/d/e/file"), "54321").unwrap();
    assert_eq!(restart(&edit), (json!(5), revision + 1));
    assert_eq!(restart(&|a| fs::remove_dir_all(a.path("data/index")).unwrap()).0, 12);
}

#[test]
fn a_library_that_is_unplugged_is_reported_and_comes_back_unhashed() {
    let [mut a, b] = cluster();
    folder::write(&a.path("disk/games/x"), &[("version.ini", b"1")]).unwrap();
    a.run(&["library", arg(&a.path("disk/games"))]).unwrap();
    wait_for_list(&b, &[["x", "1"]]);

    fs::rename(a.path("disk"), a.path("unplugged")).unwrap();
    wait_for_list(&b, &[]);
    a.down().unwrap();
    a.up(&[]).unwrap();
    let shown = a.spawn(&["library"]).unwrap().finish().unwrap();
    assert_eq!(shown.stdout.trim(), arg(&a.path("disk/games")));
    assert_says(&shown.stderr, "the library is unavailable");
    assert!(!a.path("disk").exists());

    fs::rename(a.path("unplugged"), a.path("disk")).unwrap();
    wait_for_list(&b, &[["x", "1"]]);
    assert_eq!(counters_at_rest(&a)["bytes_hashed"], 0);
}

#[test]
fn events_tell_of_operations_and_of_real_changes_only() {
    let [a] = cluster();
    folder::write(&a.item("x"), &[("version.ini", b"1")]).unwrap();
    a.run(&["share", arg(&a.item("x"))]).unwrap();
    let watcher = a.spawn(&["library", "--watch", "--json"]).unwrap();
    watcher.wait_for_log("watching").unwrap();

    fs::write(a.item("x/version.ini"), "1").unwrap();
    a.run(&["verify", "x"]).unwrap();
    counters_at_rest(&a);
    a.run(&["library", arg(&a.path("other"))]).unwrap();
    let wanted = [
        json!({"event": "active_operations_changed", "detail": [{"id": "x", "kind": "verify"}]}),
        json!({"event": "active_operations_changed", "detail": []}),
        json!({"event": "local_library_changed"}),
    ];
    dunlin_tests::harness::eventually(|| {
        let events =
            watcher.output()?.lines().map(str::parse).collect::<Result<Vec<Value>, _>>()?;
        anyhow::ensure!(events == wanted, "{events:?}");
        Ok(())
    })
    .unwrap();
}
