//! Downloads that have many sources, lose them, are capped, or are cut short.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use dunlin_tests::{
    folder::{self, noise},
    harness::{Machine, Running, wait_until},
};
use rustix::process::Signal;
use serde_json::Value;

use crate::{arg, assert_says, cluster};

const SIZE: u64 = 8 << 20;

/// Offers `x`, which is one file of [`SIZE`].
pub(crate) fn offer(machine: &Machine) {
    folder::write(&machine.item("x"), &[("file", &noise(1, SIZE as usize))]).unwrap();
    machine.run(&["share", arg(&machine.item("x")), "--version", "1"]).unwrap();
}

pub(crate) fn restart(machine: &mut Machine, flags: &[&str]) {
    machine.down().unwrap();
    machine.up(flags).unwrap();
}

/// Starts `get x`, and waits until a figure of its progress has reached `bytes`.
pub(crate) fn get_until(machine: &Machine, flags: &[&str], figure: &str, bytes: u64) -> Running {
    let get = machine.spawn(&[&["get", "x"], flags].concat()).unwrap();
    machine
        .wait_for(&["library"], |now| now["downloads"][0][figure].as_u64() >= Some(bytes))
        .unwrap();
    get
}

/// Gets `x`, compares it, and returns how many bytes that fetched.
pub(crate) fn finish(source: &Machine, machine: &Machine) -> u64 {
    let fetched = machine.json(&["get", "x"]).unwrap()["bytes_fetched"].as_u64().unwrap();
    folder::compare(&source.item("x"), &machine.item("x"), &[]).unwrap();
    fetched
}

pub(crate) fn reliability(machine: &Machine, of: &str) -> f64 {
    let peers = machine.json(&["peers"]).unwrap();
    let peer = peers.as_array().unwrap().iter().find(|peer| peer["id"] == of).unwrap();
    peer["reliability"].as_f64().unwrap()
}

#[test]
fn receivers_finish_among_themselves_once_each_chunk_is_with_one_of_them() {
    let [mut a, mut b, mut c, mut d] = cluster();
    restart(&mut a, &["--upload-limit", "3M"]);
    [&mut b, &mut c, &mut d]
        .into_iter()
        .for_each(|machine| restart(machine, &["--upload-limit", "1M"]));
    // Each is one chunk.
    let files = Vec::from_iter((0..150).map(|n| (n.to_string(), noise(n, 60 << 10))));
    files.iter().for_each(|(name, bytes)| folder::write(&a.item("x"), &[(name, bytes)]).unwrap());
    a.run(&["share", arg(&a.item("x")), "--version", "1"]).unwrap();

    let receivers = [&b, &c, &d];
    let gets = receivers.map(|machine| machine.spawn(&["get", "x", "--json"]).unwrap());
    for (name, bytes) in files.iter().chain([&("version.ini".into(), b"1\n".into())]) {
        let paths = receivers.map(|m| ["x/.download/tree", "x"].map(|at| m.item(at).join(name)));
        let is_held =
            || paths.as_flattened().iter().any(|p| fs::read(p).is_ok_and(|b| b == *bytes));
        wait_until(|| Ok(is_held())).expect(name);
    }
    drop(a.take_node());
    for (machine, get) in receivers.iter().zip(gets) {
        let got: Value = serde_json::from_str(&get.finish().unwrap().ok().unwrap()).unwrap();
        assert!(got["sources"].as_array().unwrap().len() > 1, "{got}");
        folder::compare(&a.item("x"), &machine.item("x"), &[]).unwrap();
    }
}

#[test]
fn a_source_that_crawls_is_overtaken_and_its_reliability_falls() {
    let [mut a, mut b, c] = cluster();
    restart(&mut a, &["--upload-limit", "4M"]);
    restart(&mut b, &["--upload-limit", "32K"]);
    [&a, &b].into_iter().for_each(offer);
    c.wait_for(&["ls"], |rows| rows[0]["sources"] == 2).unwrap();
    finish(&a, &c);
    let [sound, slow] = [&a, &b].map(|source| reliability(&c, &source.id().unwrap()));
    assert!(slow < sound, "{slow} against {sound}");
}

#[test]
fn with_no_source_left_get_says_that_it_waits_and_then_what_it_has_kept() {
    let [mut a, b] = cluster();
    restart(&mut a, &["--upload-limit", "200K"]);
    offer(&a);
    let get = get_until(&b, &["--wait", "8"], "bytes_done", 1);
    a.down().unwrap();
    let error = get.finish().unwrap().refused(1).unwrap();
    assert_says(&error, "for a source of the rest of x");
    assert_says(&error, "are kept for the next try");

    a.up(&["--upload-limit", "0"]).unwrap();
    assert!(finish(&a, &b) < SIZE);
}

#[test]
fn a_download_ends_when_its_item_leaves_the_catalog() {
    let [mut a, mut b] = cluster();
    restart(&mut a, &["--upload-limit", "100K"]);
    offer(&a);
    let catalog = b.path("catalog");
    fs::write(&catalog, "x").unwrap();
    restart(&mut b, &["--catalog", arg(&catalog)]);
    let get = get_until(&b, &[], "bytes_done", 1);
    fs::write(&catalog, "other").unwrap();
    assert_says(&get.finish().unwrap().refused(1).unwrap(), "x is not in the catalog");
}

#[test]
fn each_direction_can_be_capped() {
    let [mut a, mut b, c] = cluster();
    offer(&a);
    restart(&mut b, &["--download-limit", "4MiB", "--upload-limit", "4MiB"]);
    let is_capped = |from: &Machine, to: &Machine| {
        to.wait_for(&["ls"], |rows| rows[0]["sources"] == 1).unwrap();
        let start = Instant::now();
        finish(from, to);
        // The last request is not waited for. A slow machine only takes longer.
        start.elapsed() > Duration::from_millis(1500)
    };
    assert!(is_capped(&a, &b));
    a.down().unwrap();
    assert!(is_capped(&b, &c));
    assert_says(&c.refused(&["up", "--upload-limit", "10Mb"], 2).unwrap(), "bytes a second");
}

#[test]
fn a_download_killed_at_sixty_percent_neither_fetches_nor_hashes_that_again() {
    let [a, mut b] = cluster();
    offer(&a);
    restart(&mut b, &["--download-limit", "500K"]);
    let get = get_until(&b, &[], "bytes_saved", SIZE * 6 / 10);
    drop((b.take_node(), get));

    b.up(&["--download-limit", "0"]).unwrap();
    let fetched = finish(&a, &b);
    let hashed = b.json(&["library"]).unwrap()["counters"]["bytes_hashed"].as_u64().unwrap();
    assert!(fetched > 0 && fetched + hashed <= SIZE * 4 / 10 + 3, "{fetched} and {hashed}");
}

#[test]
fn a_staged_file_that_was_tampered_with_is_not_taken_on_trust() {
    let [mut a, b] = cluster();
    restart(&mut a, &["--upload-limit", "200K"]);
    offer(&a);
    let _get = get_until(&b, &[], "bytes_saved", 1000);
    b.run(&["cancel", "x"]).unwrap();
    restart(&mut a, &["--upload-limit", "0"]);
    // A change within 50 ms of the node's last write would pass for that write.
    thread::sleep(Duration::from_millis(100));
    fs::write(b.item("x/.download/tree/file"), noise(2, SIZE as usize)).unwrap();
    finish(&a, &b);
}

#[test]
fn a_download_goes_on_by_itself_after_its_only_source_was_frozen_for_thirty_seconds() {
    let [mut a, b] = cluster();
    restart(&mut a, &["--upload-limit", "2M"]);
    offer(&a);
    let get = get_until(&b, &[], "bytes_done", 1);
    a.node().unwrap().signal(Signal::STOP).unwrap();
    thread::sleep(Duration::from_secs(30));
    a.node().unwrap().signal(Signal::CONT).unwrap();
    get.finish().unwrap().ok().unwrap();
    folder::compare(&a.item("x"), &b.item("x"), &[]).unwrap();
}
