//! `install`, `uninstall`, `rm`, `verify` and `cancel`.

use std::{fs, os::unix::fs::symlink, process::Command};

use dunlin_tests::{folder, harness::Machine};
use rustix::process::Signal;
use serde_json::json;

use crate::{arg, assert_says, cluster, index::wait_for_list};

/// Shares `x` with these files packed as `x.eti`, by the system's own `tar`.
fn share_packed(machine: &Machine, version: &str, files: &[(&str, &[u8])]) {
    let content = machine.path(version);
    let source = machine.path("x");
    folder::write(&content, files).unwrap();
    folder::write(&source, &[("game_start.cmd", b"rem")]).unwrap();
    let tar = ["czf", arg(&source.join("x.eti")), "-C", arg(&content), "."].map(String::from);
    assert!(Command::new("tar").args(tar).status().unwrap().success());
    machine.run(&["share", arg(&source), "--version", version]).unwrap();
}

#[test]
fn a_game_is_installed_updated_and_removed_and_its_save_goes_only_by_force() {
    let [a, b] = cluster();
    assert_says(&b.refused(&["install", "x"], 1).unwrap(), "x is not downloaded");
    share_packed(&a, "1", &[("game", b"1"), ("config", b"1"), ("old", b"1")]);
    b.run(&["get", "x"]).unwrap();
    assert_eq!(b.json(&["install", "x"]).unwrap()["archives"], json!(["x.eti"]));
    assert_says(&b.run(&["install", "x"]).unwrap(), "already installed");
    assert_eq!(b.json(&["ls"]).unwrap()[0]["installed"], true);
    folder::write(&b.item("x/local"), &[("saves/1", b"mine"), ("config", b"mine")]).unwrap();

    share_packed(&a, "2", &[("game", b"2"), ("config", b"2")]);
    b.run(&["get", "x"]).unwrap();
    let updated = b.spawn(&["install", "x"]).unwrap().finish().unwrap();
    assert_says(&updated.stderr, arg(&b.item("x/local/config.mine")));
    let wanted = json!({"config": "2", "config.mine": "mine", "game": "2", "saves/1": "mine"});
    assert_eq!(json!(folder::texts(&b.item("x/local")).unwrap()), wanted);

    let archive = fs::read(b.item("x/x.eti")).unwrap();
    fs::write(b.item("x/x.eti"), &archive[..archive.len() / 2]).unwrap();
    assert_says(&b.refused(&["install", "x"], 1).unwrap(), "x.eti: it is damaged");
    assert_says(&b.refused(&["rm", "x", "--force"], 1).unwrap(), "uninstall it first");
    let error = b.refused(&["uninstall", "x"], 1).unwrap();
    ["\"saves/1\"", "\"config.mine\"", "--force"].iter().for_each(|text| assert_says(&error, text));
    assert_eq!(json!(folder::texts(&b.item("x/local")).unwrap()), wanted);

    assert_eq!(b.json(&["uninstall", "x", "--force"]).unwrap()["changed"], true);
    assert_eq!(b.json(&["uninstall", "x"]).unwrap()["changed"], false);
    assert_says(&b.refused(&["rm", "x"], 1).unwrap(), "was edited here (\"x.eti\")");
    fs::write(b.item("x/x.eti"), archive).unwrap();
    b.run(&["rm", "x"]).unwrap();
    assert_eq!(fs::read_dir(b.item("")).unwrap().count(), 0);
    a.wait_for(&["ls"], |rows| rows[0]["sources"] == 0).unwrap();
}

#[test]
fn rm_refuses_all_that_is_not_a_plain_downloaded_item_even_by_force() {
    let [a] = cluster();
    folder::write(&a.path("outside"), &[("version.ini", b"1")]).unwrap();
    symlink(a.path("outside"), a.item("link")).unwrap();
    let files: [(_, &[u8]); 8] = [
        ("photos/a.jpg", b""),
        ("odd/version.ini/file", b""),
        ("backup/version.ini", b"1"),
        ("backup/.local.backup/save", b""),
        ("staging/version.ini", b"1"),
        ("staging/.local.installing/save", b""),
        ("mine/version.ini", b"1"),
        ("file", b""),
    ];
    folder::write(&a.item(""), &files).unwrap();
    let before = folder::texts(&a.item("")).unwrap();
    for id in ["link", "photos", "odd", "backup", "staging", "file", "missing"] {
        assert_says(&a.refused(&["rm", id, "--force"], 1).unwrap(), "cannot remove");
    }
    for id in ["..", ".", "", "mine/..", "../outside", arg(&a.path("outside"))] {
        assert_says(&a.refused(&["rm", id, "--force"], 2).unwrap(), "one plain folder name");
    }
    assert_says(&a.refused(&["rm", "mine"], 1).unwrap(), "was made here");
    assert_eq!(folder::texts(&a.item("")).unwrap(), before);

    a.run(&["rm", "mine", "--force"]).unwrap();
    assert!(!a.item("mine").exists() && a.path("outside/version.ini").exists());
}

#[test]
fn verify_names_what_changed_and_a_forced_get_mends_it() {
    let [a, b] = cluster();
    folder::write(&a.path("x"), &[("d/file", b"right"), ("other", b"")]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    b.run(&["get", "x"]).unwrap();
    assert_says(&b.run(&["verify", "x"]).unwrap(), "x is intact");

    fs::write(b.item("x/d/file"), "wrong").unwrap();
    let failed = b.spawn(&["verify", "x"]).unwrap().finish().unwrap();
    assert_eq!((failed.status, &*failed.stdout), (Some(1), "d/file\n"));
    assert_eq!(b.json(&["get", "x", "--force"]).unwrap()["bytes_fetched"], 5);
    assert_eq!(b.json(&["verify", "x"]).unwrap()["intact"], true);

    // Damage that makes the copy look the newest is mended too.
    fs::write(b.item("x/version.ini"), "99999999").unwrap();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let unread = b.command(&["verify", "x"]).stdout(writer).output().unwrap();
    assert_eq!(unread.status.code(), Some(1), "a closed pipe hides no failure");
    b.run(&["get", "x", "--force"]).unwrap();
    b.run(&["verify", "x"]).unwrap();
}

#[test]
fn an_edit_that_is_shared_in_place_is_intact_and_the_users_own() {
    let [a] = cluster();
    folder::write(&a.path("x"), &[("file", b"1")]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    a.run(&["share", arg(&a.item("x")), "--version", "2"]).unwrap();
    a.run(&["verify", "x"]).unwrap();
    assert_says(&a.refused(&["share", arg(&a.path("x"))], 1).unwrap(), "was made here");
}

#[test]
fn an_empty_folder_replaces_an_item_only_by_force() {
    let [a] = cluster();
    folder::write(&a.path("x"), &[("file", b"1")]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    fs::remove_file(a.path("x/file")).unwrap();
    assert_says(&a.refused(&["share", arg(&a.path("x"))], 1).unwrap(), "an empty folder");
    assert!(a.item("x/file").exists());
    a.run(&["share", arg(&a.path("x")), "--force"]).unwrap();
    assert!(!a.item("x/file").exists());
}

#[test]
fn a_folder_that_only_has_the_name_of_a_shared_one_replaces_it_only_by_force() {
    let [a] = cluster();
    folder::write(&a.path("one/x"), &[("thesis", b"only")]).unwrap();
    folder::write(&a.path("other/x"), &[("photo", b"1")]).unwrap();
    a.run(&["share", arg(&a.path("one/x"))]).unwrap();
    assert_says(&a.refused(&["share", arg(&a.path("other/x"))], 1).unwrap(), "nothing in common");
    assert!(a.item("x/thesis").exists());
    a.run(&["share", arg(&a.path("other/x")), "--id", "x"]).unwrap();
}

#[test]
fn a_file_that_became_a_link_to_its_copy_is_not_lost_in_the_next_share() {
    let [a] = cluster();
    folder::write(&a.path("x"), &[("large", b"only"), ("notes", b"1")]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    fs::remove_file(a.path("x/large")).unwrap();
    symlink(a.item("x/large"), a.path("x/large")).unwrap();
    assert_says(&a.refused(&["share", arg(&a.path("x"))], 1).unwrap(), "large");
    assert_eq!(fs::read(a.path("x/large")).unwrap(), b"only");
}

#[test]
fn an_update_that_needs_no_data_is_not_called_current() {
    let [a, b] = cluster();
    folder::write(&a.path("x"), &[("a", b"2\n"), ("old", b"old")]).unwrap();
    a.run(&["share", arg(&a.path("x")), "--version", "1"]).unwrap();
    b.run(&["get", "x"]).unwrap();
    fs::remove_file(a.path("x/old")).unwrap();
    a.run(&["share", arg(&a.path("x")), "--version", "2"]).unwrap();
    assert_says(&b.run(&["get", "x"]).unwrap(), "fetched 0 B");
    assert_says(&b.run(&["get", "x"]).unwrap(), "is current");
}

#[test]
fn cancel_ends_a_download_whose_source_is_frozen_and_can_discard_it() {
    let [a, b] = cluster();
    folder::write(&a.item("x"), &[("large", b"content")]).unwrap();
    a.run(&["share", arg(&a.item("x")), "--version", "1"]).unwrap();
    wait_for_list(&b, &[["x", "1"]]);
    a.node().unwrap().signal(Signal::STOP).unwrap();
    let getting = [(); 2].map(|()| b.spawn(&["get", "x"]).unwrap());
    b.wait_for(&["library"], |library| !library["operations"][1].is_null()).unwrap();
    assert_says(&b.refused(&["library", arg(&b.path("other"))], 1).unwrap(), "is under way");

    assert_eq!(b.json(&["cancel", "x"]).unwrap()["operations"], json!(["get", "get"]));
    for get in getting {
        assert_says(&get.finish().unwrap().refused(1).unwrap(), "was cancelled");
    }
    assert_says(&b.run(&["cancel", "x"]).unwrap(), "nothing is being done");

    folder::write(&b.item("x"), &[(".download/tree/large", b"some")]).unwrap();
    assert_eq!(b.json(&["cancel", "x", "--discard"]).unwrap()["discarded"], true);
    assert!(!b.item("x").exists());
}

#[test]
#[cfg(target_os = "linux")]
fn an_install_in_use_is_neither_updated_nor_uninstalled_and_private_folders_stay_private() {
    use std::os::unix::fs::PermissionsExt;
    let [a] = cluster();
    folder::write(&a.item("x"), &[("version.ini", b"1"), ("save", b"blank")]).unwrap();
    a.run(&["install", "x"]).unwrap();
    let save = fs::File::options().append(true).open(a.item("x/local/save")).unwrap();
    folder::write(&a.item("x"), &[("version.ini", b"2")]).unwrap();
    for command in ["install", "uninstall"] {
        assert_says(&a.refused(&[command, "x"], 1).unwrap(), "is in use by");
    }
    drop(save);
    folder::write(&a.item("x/local"), &[("diary/page", b"mine")]).unwrap();
    fs::set_permissions(a.item("x/local/diary"), fs::Permissions::from_mode(0o700)).unwrap();
    dunlin_tests::harness::eventually(|| a.run(&["install", "x"])).unwrap();
    assert_eq!(fs::metadata(a.item("x/local/diary")).unwrap().permissions().mode() & 0o777, 0o700);
}
