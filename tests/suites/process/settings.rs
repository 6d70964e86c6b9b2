//! Where a node's settings and its secret come from.

use std::{fs, net::UdpSocket};

use crate::{arg, assert_says, cluster, machine};

#[test]
fn a_passphrase_makes_one_cluster_however_it_was_given() {
    let mut a = machine();
    let mut b = machine();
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

/// A port in use, which fails a start at its last step.
fn taken_port() -> (UdpSocket, String) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port = socket.local_addr().unwrap().port().to_string();
    (socket, port)
}

#[test]
fn an_unedited_file_does_not_drop_the_allowlist_of_a_start_that_failed_or_used_another_file() {
    let (_socket, port) = taken_port();
    for has_failed in [true, false] {
        let mut a = machine();
        let strict = ["--network", "local", "--auth", "allowlist"];
        fs::create_dir(a.path("data")).unwrap();
        fs::write(a.path("data/config.toml"), "auth = 'open'").unwrap();
        if has_failed {
            a.refused(&[&["up", "--port", &port], &strict[..]].concat(), 1).unwrap();
        } else {
            let other = a.path("other.toml");
            fs::write(&other, "").unwrap();
            a.up(&[&["--config", arg(&other)], &strict[..]].concat()).unwrap();
            a.down().unwrap();
        }
        a.up(&["--network", "local"]).unwrap();
        assert_eq!(a.json(&["auth"]).unwrap()["mode"], "allowlist");
    }
}

#[test]
fn a_move_to_another_cluster_that_fails_leaves_each_cluster_its_peers() {
    let ([old], [new], [mut a]) = (cluster(), cluster(), cluster());
    let (ticket, (_socket, port)) = (old.run(&["invite"]).unwrap(), taken_port());
    for contact in [&old, &new] {
        a.down().unwrap();
        a.up(&["--join", &contact.run(&["invite"]).unwrap()]).unwrap();
        a.wait_for_members(2).unwrap();
    }
    a.down().unwrap();
    for _ in 0..2 {
        a.refused(&["up", "--join", &ticket, "--port", &port], 1).unwrap();
    }
    a.up(&[]).unwrap();
    let peers = a.json(&["peers"]).unwrap();
    let peers = Vec::from_iter(peers.as_array().unwrap().iter().map(|peer| &peer["id"]));
    assert_eq!(peers, [&new.id().unwrap()]);
}

#[test]
fn a_name_is_found_in_either_of_its_unicode_forms() {
    let ([a], mut b) = (cluster(), machine());
    let ticket = a.run(&["invite"]).unwrap();
    b.up(&["--network", "local", "--name", "Zo\u{eb}", "--join", &ticket]).unwrap();
    a.wait_for_members(2).unwrap();
    assert_eq!(a.json(&["allow", "Zoe\u{308}"]).unwrap()["id"], b.id().unwrap());
}
