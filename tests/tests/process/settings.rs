//! Where a node's settings and its secret come from.

use std::{fs, net::UdpSocket};

use crate::{arg, assert_says, cluster, machine};

#[test]
fn a_passphrase_makes_one_cluster_however_it_was_given() {
    let (mut a, mut b) = (machine(), machine());
    let mut up = a.command(&["up", "--network", "local"]);
    up.env("DUNLIN_SECRET", "caf\u{e9} au lait");
    a.up_with(up).unwrap();

    let saved = "\u{FEFF} cafe\u{301} au lait\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    fs::write(b.path("secret.txt"), Vec::from_iter(saved)).unwrap();
    let status = a.json(&["status"]).unwrap();
    let peer = format!("{}@{}", a.id().unwrap(), status["addrs"][0].as_str().unwrap());
    let file = b.path("secret.txt");
    b.up(&["--network", "local", "--secret-file", arg(&file), "--peer", &peer]).unwrap();
    a.wait_for_members(2).unwrap();
}

#[test]
fn flags_beat_the_file_which_beats_what_is_remembered() {
    let [mut a] = cluster();
    a.down().unwrap();
    fs::write(a.path("data/config.toml"), "\u{FEFF}name = 'filed'\r\nlibrary = '../games'")
        .unwrap();
    for (flags, name) in [(&[][..], "filed"), (&["--name", "flagged"], "flagged")] {
        a.up(flags).unwrap();
        assert_eq!(a.json(&["status"]).unwrap()["name"], name);
        a.down().unwrap();
    }
    // As if its disk were unplugged. It must not be made anew on another.
    fs::remove_dir(a.path("games")).unwrap();
    a.up(&[]).unwrap();
    a.wait_for(&["library"], |library| library["problem"].is_string()).unwrap();
    a.down().unwrap();

    fs::write(a.path("data/config.toml"), "nmae = 'x'").unwrap();
    assert_says(&a.refused(&["up"], 1).unwrap(), "line 1: unknown field `nmae`");
}

#[test]
fn a_port_that_was_asked_for_must_be_free_and_one_that_was_not_is_replaced() {
    let [mut a] = cluster();
    let addr = a.json(&["status"]).unwrap()["addrs"][0].as_str().unwrap().to_owned();
    a.down().unwrap();
    let taken = UdpSocket::bind(&addr).unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    assert_says(&a.refused(&["up", "--port", &port], 1).unwrap(), &format!("UDP port {port}"));

    a.up(&[]).unwrap();
    assert_ne!(a.json(&["status"]).unwrap()["addrs"][0], addr);
}

#[test]
fn joining_another_cluster_lasts_and_keeps_the_old_secret() {
    let ([a], [mut b]) = (cluster(), cluster());
    b.down().unwrap();
    fs::write(b.path("data/passphrase"), "another cluster").unwrap();
    fs::write(b.path("data/config.toml"), "secret_file = 'passphrase'").unwrap();
    b.up(&[]).unwrap();
    let old = fs::read(b.path("data/secret.json")).unwrap();
    b.down().unwrap();
    b.up(&["--join", &a.run(&["invite"]).unwrap()]).unwrap();
    b.wait_for_members(2).unwrap();
    b.down().unwrap();
    b.up(&[]).unwrap();
    b.wait_for_members(2).unwrap();
    let files = fs::read_dir(b.path("data")).unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(files.filter(|path| fs::read(path).is_ok_and(|bytes| bytes == old)).count(), 1);
}
