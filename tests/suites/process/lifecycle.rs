//! Starting, stopping and coming back.

use std::{fs, os::unix::fs::PermissionsExt};

use dunlin_tests::harness::Machine;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{assert_says, cluster, machine};

fn wait_for_state(observer: &Machine, id: &str, state: &str) {
    let is_listed = |members: &Value| {
        members.as_array().unwrap().iter().any(|row| row["id"] == id && row["state"] == state)
    };
    observer.wait_for(&["members"], is_listed).unwrap();
}

#[test]
fn ctrl_c_says_goodbye_and_a_bare_up_resumes_as_it_was() {
    let [a, mut b] = cluster();
    let before = b.json(&["status"]).unwrap();
    for signal in [Signal::INT, Signal::TERM] {
        let node = b.take_node().unwrap();
        node.signal(signal).unwrap();
        node.finish().unwrap().ok().unwrap();
        wait_for_state(&a, before["id"].as_str().unwrap(), "left");

        b.up(&[]).unwrap();
        b.wait_for_members(2).unwrap();
        a.wait_for_members(2).unwrap();
        let after = b.json(&["status"]).unwrap();
        for field in ["id", "name", "addrs", "network"] {
            assert_eq!(after[field], before[field]);
        }
    }
}

#[test]
fn a_frozen_peer_does_not_keep_a_node_from_stopping() {
    let [a, mut b] = cluster();
    a.node().unwrap().signal(Signal::STOP).unwrap();
    b.run(&["pub", "t", "never acknowledged"]).unwrap();
    b.run(&["down"]).unwrap();
    assert_says(&b.take_node().unwrap().log().unwrap(), "the last messages may be lost");
    assert_says(&b.refused(&["status"], 1).unwrap(), "no node is running");
}

#[test]
fn a_killed_founder_is_called_dead_and_finds_its_way_back() {
    let [mut a, b] = cluster();
    let id = a.id().unwrap();
    drop(a.take_node().unwrap());
    assert_says(&a.refused(&["status"], 1).unwrap(), "no node is running");
    wait_for_state(&b, &id, "dead");
    a.up(&[]).unwrap();
    wait_for_state(&b, &id, "alive");
}

#[test]
fn a_newcomer_sees_everyone_with_their_profiles_after_the_founder_has_gone() {
    let [mut a, b, c] = cluster();
    a.down().unwrap();
    let mut d = machine();
    let ticket = b.run(&["invite"]).unwrap();
    let profile = ["--name", "Zoë 7", "--role", "worker", "--tag", "gpu=a=b", "--location", "-3,4"];
    d.up(&[&["--network", "local", "--join", &ticket][..], &profile].concat()).unwrap();
    d.wait_for_members(3).unwrap();
    c.wait_for_members(3).unwrap();

    let members = c.json(&["members"]).unwrap();
    let id = d.id().unwrap();
    let row = members.as_array().unwrap().iter().find(|row| row["id"] == id).unwrap();
    let wanted = json!({"id": id, "name": "Zoë 7", "role": "worker", "state": "alive",
        "tags": {"gpu": "a=b"}, "location": [-3.0, 4.0]});
    assert_eq!(*row, wanted);
}

#[test]
fn the_data_folder_is_private_and_has_one_node_at_a_time() {
    let [a] = cluster();
    let mode = fs::metadata(a.path("data")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
    assert_says(&a.refused(&["up", "--network", "local"], 1).unwrap(), "already running");
    a.run(&["status"]).unwrap();
}
