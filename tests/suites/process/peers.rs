//! The registry, admission, and the way back after a crash.

use std::fs;

use dunlin_tests::{
    folder,
    harness::{Machine, eventually},
};
use serde_json::{Value, json};

use crate::{arg, assert_says, cluster, machine};

fn address(machine: &Machine) -> String {
    let status = machine.json(&["status"]).unwrap();
    format!("{}@{}", status["id"].as_str().unwrap(), status["addrs"][0].as_str().unwrap())
}

fn mentions(value: &Value, id: &str) -> bool {
    value.to_string().contains(id)
}

#[test]
fn the_running_node_fills_in_every_figure() {
    let mut a = machine();
    let mut b = machine();
    a.up(&["--network", "local", "--location", "52.52,13.40"]).unwrap();
    let ticket = a.run(&["invite"]).unwrap();
    b.up(&["--network", "local", "--name", "b", "--location", "48.86,2.35", "--join", &ticket])
        .unwrap();

    let is_full = |peers: &Value| peers[0]["score"].as_i64() > Some(100) && peers[0]["hops"] == 1;
    let peers = a.wait_for(&["peers"], is_full).unwrap();
    let [peer] = &peers.as_array().unwrap()[..] else { panic!("{peers}") };
    assert_eq!(
        [&peer["id"], &peer["name"], &peer["connected"]],
        [&json!(b.id().unwrap()), &json!("b"), &json!(true)]
    );
    assert!(peer["ping_ms"].as_f64() > Some(0.0) && peer["reliability"] != 50, "{peer}");
    assert_eq!(peer["geo_km"].as_f64().unwrap().round(), 877.0);

    a.down().unwrap();
    b.down().unwrap();
    a.up(&[]).unwrap();
    let after = &a.json(&["peers"]).unwrap()[0];
    assert!(after["ping_ms"].is_f64() && after["score"].is_i64(), "{after}");
    assert_eq!([&after["geo_km"], &after["connected"]], [&peer["geo_km"], &json!(false)]);
    assert_eq!(a.json(&["peers", "--best", "1"]).unwrap(), json!([]));

    b.up(&[]).unwrap();
    a.wait_for(&["peers", "--best", "1"], |best| best[0]["connected"] == true).unwrap();
    b.down().unwrap();
    a.wait_for(&["peers"], |peers| peers[0]["connected"] == false).unwrap();
}

#[test]
fn a_peer_that_was_never_measured_has_no_figures_and_is_not_the_best() {
    let [a, b] = cluster();
    let stranger = "1".repeat(64);
    a.run(&["peers", "add", &format!("{stranger}@127.0.0.1:9")]).unwrap();
    let best = a.wait_for(&["peers", "--best", "5"], |best| best[0]["ping_ms"].is_f64()).unwrap();
    assert_eq!([&best[0]["id"], &best[1]["id"]], [&json!(b.id().unwrap()), &json!(stranger)]);
    assert!(["ping_ms", "hops", "geo_km", "name"].iter().all(|field| best[1][field].is_null()));
    assert!(fs::read_to_string(a.path("data/peers.json")).unwrap().contains(&stranger));

    assert_says(&a.refused(&["peers", "remove", "nobody"], 1).unwrap(), "no known peer");
    assert_says(&a.refused(&["revoke", "a"], 1).unwrap(), "this node itself");
    a.run(&["peers", "remove", &stranger[..20]]).unwrap();
    a.run(&["peers", "remove", &stranger]).unwrap();
    assert!(!mentions(&a.json(&["peers"]).unwrap(), &stranger));
}

#[test]
fn a_revoked_key_stays_out_though_it_is_in_the_registry_and_after_a_kill() {
    let [mut a, b, c] = cluster();
    let banned = c.id().unwrap();
    folder::write(&c.path("x"), &[("file", b"")]).unwrap();
    c.run(&["share", arg(&c.path("x"))]).unwrap();
    a.wait_for(&["ls"], |rows| rows[0]["id"] == "x").unwrap();
    a.run(&["peers", "add", &address(&c)]).unwrap();
    a.run(&["revoke", "c"]).unwrap();

    for is_restarted in [false, true] {
        if is_restarted {
            drop(a.take_node().unwrap());
            a.up(&[]).unwrap();
        }
        a.wait_for(&["status"], |s| {
            s["members"] == 2 && s["neighbors"] == json!([b.id().unwrap()])
        })
        .unwrap();
        a.wait_for(&["ls"], |rows| rows[0].is_null()).unwrap();
        c.run(&["peers", "add", &address(&a)]).unwrap();
        a.node().unwrap().wait_for_log("not allowed").unwrap();

        // `b` speaks once it has relayed the other's message, so `a` has been handed both.
        let [at_a, at_b] = [&a, &b].map(|m| m.subscribe(&["t", "--count", "1"]).unwrap());
        c.run(&["pub", "t", "unwanted"]).unwrap();
        assert_eq!(at_b.finish().unwrap().ok().unwrap(), "unwanted\n");
        b.run(&["pub", "t", "welcome"]).unwrap();
        assert_eq!(at_a.finish().unwrap().ok().unwrap(), "welcome\n");
        assert!(!mentions(&a.json(&["members"]).unwrap(), &banned));
        assert!(mentions(&a.json(&["peers"]).unwrap(), &banned));
    }

    a.run(&["allow", &banned[..12]]).unwrap();
    a.wait_for(&["status"], |status| status["members"] == 3 && mentions(status, &banned)).unwrap();
    a.wait_for(&["ls"], |rows| rows[0]["id"] == "x").unwrap();
}

#[test]
fn an_allowlist_admits_the_allowed_and_the_added_but_not_the_discovered() {
    let [mut a, b, c, d] = cluster();
    let [allowed, added, discovered] = [&b, &c, &d].map(|machine| machine.id().unwrap());
    a.run(&["allow", &allowed]).unwrap();
    a.run(&["peers", "add", &address(&c)]).unwrap();
    a.run(&["auth", "allowlist"]).unwrap();
    drop(a.take_node().unwrap());
    a.up(&[]).unwrap();
    a.wait_for_members(3).unwrap();
    assert!(!mentions(&a.json(&["members"]).unwrap(), &discovered));
    let mut listed = [allowed, added.clone()];
    listed.sort();
    assert_eq!(a.json(&["allowed"]).unwrap(), json!(listed));

    a.run(&["peers", "remove", &added]).unwrap();
    a.wait_for_members(2).unwrap();
    a.run(&["auth", "open"]).unwrap();
    a.wait_for_members(4).unwrap();
}

#[test]
fn a_member_cannot_take_anothers_place_by_calling_itself_by_its_id() {
    let ([a, b], mut c) = (cluster(), machine());
    let ticket = a.run(&["invite"]).unwrap();
    let id = b.id().unwrap();
    c.up(&["--network", "local", "--name", &id[..10], "--join", &ticket]).unwrap();
    a.wait_for_members(3).unwrap();
    assert_says(&a.refused(&["allow", &id[..10]], 1).unwrap(), "fits 2 peers");
}

#[test]
fn a_peer_with_no_address_and_no_look_up_is_said_to_have_none() {
    let mut a = machine();
    let id = dunlin::identity::NodeKey::generate().id().to_string();
    a.up(&["--network", "local"]).unwrap();
    a.run(&["peers", "add", &id]).unwrap();
    a.node()
        .unwrap()
        .wait_for_log("its address is not known, and this node looks none up")
        .unwrap();
    assert_says(&crate::netns::doctor::diagnosis(&a, "address"), "ID@HOST:PORT");
}

#[test]
fn an_unchanged_file_does_not_reopen_an_allowlist() {
    let mut a = machine();
    folder::write(&a.path("data"), &[("config.toml", b"auth = 'open'")]).unwrap();
    a.up(&["--network", "local"]).unwrap();
    a.run(&["auth", "allowlist"]).unwrap();
    for (flags, mode) in [(&[][..], "allowlist"), (&["--auth", "open"], "open")] {
        a.down().unwrap();
        a.up(flags).unwrap();
        assert_eq!(a.json(&["auth"]).unwrap()["mode"], mode);
    }
}

#[test]
fn a_node_killed_and_started_at_once_rejoins_and_its_stale_connections_do_not_win() {
    let [a, b, mut c] = cluster();
    // On another port, so that only its own memory can bring it back.
    eventually(|| Ok(fs::metadata(c.path("data/peers.json"))?)).unwrap();
    let old = c.json(&["status"]).unwrap()["addrs"][0].as_str().unwrap().to_owned();
    drop(c.take_node().unwrap());
    let _taken = std::net::UdpSocket::bind(old);
    c.up(&[]).unwrap();
    c.wait_for_members(3).unwrap();

    let subscriber = c.subscribe(&["t", "--count", "2"]).unwrap();
    [&a, &b].iter().for_each(|machine| drop(machine.run(&["pub", "t", "hi"]).unwrap()));
    assert_eq!(subscriber.finish().unwrap().ok().unwrap(), "hi\nhi\n");
}
