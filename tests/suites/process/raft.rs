//! The Raft store: its commands, its members' comings and goings, and the cluster's catalog.

use std::{fs, process::Command};

use dunlin_tests::{
    folder,
    harness::{Api, Machine, PATIENCE, Running, eventually, wait_until},
};
use serde_json::{Value, json};

use crate::{DUNLIN, arg, assert_says, cluster, swarm};

const EXPECT: [&str; 2] = ["--raft-expect", "3"];

fn group(flags: &[&str]) -> Vec<Machine> {
    let machines =
        Machine::cluster_with(DUNLIN, &["a", "b", "c"], &[&EXPECT[..], flags].concat()).unwrap();
    put(&machines[0], "first", "1");
    machines
}

fn join(machines: &[Machine], name: &str, flags: &[&str]) -> Machine {
    let mut machine = crate::machine();
    let ticket = machines[0].run(&["invite"]).unwrap();
    machine
        .up(&[&["--network", "local", "--name", name, "--join", &ticket], flags].concat())
        .unwrap();
    machine
}

pub(crate) fn put(machine: &Machine, key: &str, value: &str) {
    eventually(|| machine.run(&["kv", "put", key, value])).unwrap();
}

/// Waits until the machine's own copy has the value.
pub(crate) fn wait_for_copy(machine: &Machine, key: &str, value: &str) {
    machine.wait_for(&["kv", "get", key, "--stale"], |pair| pair["value"] == value).unwrap();
}

pub(crate) fn wait_for_seats(machine: &Machine, voters: usize, learners: usize) -> Value {
    let count = |ids: &Value| ids.as_array().unwrap().len();
    let is_so = |now: &Value| {
        now["problem"].is_null()
            && [&now["voters"], &now["learners"]].map(count) == [voters, learners]
    };
    machine.wait_for(&["raft", "status"], is_so).unwrap()
}

/// Sorts the leader to the front.
pub(crate) fn leader_first(machines: &mut [Machine]) {
    let status =
        machines[0].wait_for(&["raft", "status"], |now| now["leader"].is_string()).unwrap();
    machines.sort_by_cached_key(|machine| status["leader"] != machine.id().unwrap());
}

#[test]
fn any_member_can_put_get_swap_list_and_watch() {
    let machines = group(&[]);
    let d = join(&machines, "d", &[]);
    put(&d, "k/1", "one");
    let watcher = d.spawn(&["kv", "watch", "k/", "--count", "4"]).unwrap();
    watcher.wait_for_log("watching").unwrap();
    assert_eq!(machines[1].run(&["kv", "get", "k/1"]).unwrap(), "one\n");
    assert_says(
        &d.refused(&["kv", "cas", "k/1", "two", "three"], 1).unwrap(),
        "is not as expected",
    );
    assert_says(&d.refused(&["kv", "cas", "k/1", "two"], 2).unwrap(), "KEY OLD NEW");
    for machine in [&d, &machines[2]] {
        machine.run(&["kv", "cas", "k/1", "one", "-2", "--once", "name"]).unwrap();
    }
    assert_says(&d.refused(&["kv", "del", "k/1", "--once", "name"], 1).unwrap(), "another write");
    assert_says(&d.refused(&["kv", "del", "k/1", "--once", ""], 1).unwrap(), "cannot be empty");
    d.run(&["kv", "cas", "k/2", "--absent", ""]).unwrap();
    fs::write(d.path("file"), [0xFF]).unwrap();
    d.run(&["kv", "put", "k/3", "--file", arg(&d.path("file"))]).unwrap();
    assert_eq!(
        [(); 2].map(|()| d.json(&["kv", "del", "k/2"]).unwrap()["changed"].clone()),
        [true, false]
    );
    assert_says(&d.refused(&["kv", "get", "k/2"], 1).unwrap(), "no key \"k/2\"");
    let listed =
        json!([{"key": "k/1", "value": "-2"}, {"key": "k/3", "value": {"base64": "/w=="}}]);
    assert_eq!(d.json(&["kv", "list", "k/"]).unwrap(), listed);
    assert_eq!(
        watcher.finish().unwrap().ok().unwrap(),
        "put\tk/1\t-2\nput\tk/2\t\nput\tk/3\tbase64:/w==\ndel\tk/2\n"
    );
    assert!(!d.path("data/raft").exists());
}

#[test]
fn limits_are_refused_at_once_and_a_missing_quorum_is_named() {
    let [mut a] = cluster();
    assert_says(&a.refused(&["kv", "put", &"k".repeat(1025), "v"], 1).unwrap(), "1 to 1024 bytes");
    assert_says(&a.refused(&["kv", "del", "dunlin/catalog/x"], 1).unwrap(), "the nodes' own");
    fs::write(a.path("large"), vec![0; (1 << 20) + 1]).unwrap();
    assert_says(
        &a.refused(&["kv", "put", "k", "--file", arg(&a.path("large"))], 1).unwrap(),
        "at most 1048576",
    );
    let large = Api::of(&a, PATIENCE)
        .unwrap()
        .post("kv/put", &json!({"key": "k", "value": "v".repeat((1 << 20) + 1)}));
    assert_says(&large.unwrap_err().to_string(), "413");
    assert_says(&a.refused(&["kv", "get", "k"], 1).unwrap(), "--raft-expect");
    swarm::restart(&mut a, &EXPECT);
    assert_says(&a.refused(&["kv", "put", "k", "v"], 1).unwrap(), "1 of 3 founders are in sight");
    assert_says(&a.refused(&["kv", "get", "k", "--stale"], 1).unwrap(), "has not joined");
    let doctor = a.spawn(&["doctor"]).unwrap().finish().unwrap();
    assert_says(&doctor.stdout, "1 of 3 founders are in sight");
}

#[test]
fn a_group_forms_with_the_announcer_off() {
    let machines = group(&["--no-announcer"]);
    wait_for_seats(&machines[2], 3, 0);
    assert_eq!(machines[2].json(&["status"]).unwrap()["announcer"]["announcements_received"], 0);
}

#[test]
fn writes_go_on_after_the_leader_is_killed_and_all_are_there_after_all_are() {
    let mut machines = group(&[]);
    leader_first(&mut machines);
    let watcher = machines[1].spawn(&["kv", "watch", "--count", "40"]).unwrap();
    watcher.wait_for_log("watching").unwrap();
    for number in 0..40 {
        if number == 20 {
            drop(machines[0].take_node());
        }
        eventually(|| {
            machines[1].run(&[
                "kv",
                "put",
                &format!("k{number:02}"),
                "v",
                "--once",
                &number.to_string(),
            ])
        })
        .unwrap();
    }
    let wanted = String::from_iter((0..40).map(|number| format!("put\tk{number:02}\tv\n")));
    assert_eq!(watcher.finish().unwrap().ok().unwrap(), wanted);

    drop(machines[2].take_node());
    assert_says(&machines[1].refused(&["kv", "get", "k00"], 1).unwrap(), "no quorum");
    machines[1].run(&["pub", "chat", "still here"]).unwrap();
    drop(machines[1].take_node());
    machines.iter_mut().for_each(|machine| machine.up(&[]).unwrap());
    assert_eq!(eventually(|| machines[0].run(&["kv", "list", "k"])).unwrap().lines().count(), 40);
}

#[test]
fn a_follower_that_restarts_under_writes_at_a_new_address_catches_up() {
    let mut machines = group(&[]);
    leader_first(&mut machines);
    for round in ["1", "2"] {
        drop(machines[2].take_node());
        put(&machines[0], "missed", round);
        let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        machines[2].up(&["--port", &port.to_string()]).unwrap();
        put(&machines[0], "next", round);
        ["missed", "next"].into_iter().for_each(|key| wait_for_copy(&machines[2], key, round));
    }
    drop(machines[1].take_node());
    put(&machines[2], "it", "votes");
    assert_says(
        &machines[0].refused(&["raft", "remove", &machines[2].id().unwrap()], 1).unwrap(),
        "no majority of the other",
    );
    put(&machines[2], "it", "still does");
}

#[test]
fn a_voter_whose_data_was_erased_returns_as_a_learner_and_can_be_promoted_and_removed() {
    let mut machines = group(&[]);
    leader_first(&mut machines);
    let id = machines[2].id().unwrap();
    drop(machines[2].take_node());
    fs::remove_dir_all(machines[2].path("data/raft")).unwrap();
    machines[2].up(&[]).unwrap();
    assert_eq!(wait_for_seats(&machines[0], 2, 1)["learners"][0], id);
    wait_for_copy(&machines[2], "first", "1");

    for (command, voters) in [("promote", 3), ("remove", 2), ("promote", 3)] {
        eventually(|| machines[2].run(&["raft", command, &id[..12]])).unwrap();
        wait_for_seats(&machines[1], voters, 0);
    }
    // The group still has the old seat when this promotion is asked for.
    drop(machines[2].take_node());
    fs::remove_dir_all(machines[2].path("data/raft")).unwrap();
    assert_says(&machines[0].refused(&["raft", "promote", &id], 1).unwrap(), "not caught up");
    machines[2].up(&[]).unwrap();
    eventually(|| machines[0].run(&["raft", "promote", &id])).unwrap();
    wait_for_copy(&machines[2], "first", "1");
    wait_for_seats(&machines[2], 3, 0);

    let outsider = join(&machines, "outsider", &[]);
    let error = machines[0].refused(&["raft", "promote", &outsider.id().unwrap()], 1).unwrap();
    assert_says(&error, "keeps no copy");
    assert!(!machines[0].node().unwrap().log().unwrap().contains("panic"));
}

#[test]
fn a_removed_replica_gets_no_seat_under_an_id_that_it_may_have_lost() {
    let mut machines = group(&[]);
    leader_first(&mut machines);
    let id = machines[2].id().unwrap();
    eventually(|| machines[0].run(&["raft", "remove", &id])).unwrap();
    drop(machines[2].take_node());
    assert_says(&machines[0].refused(&["raft", "promote", &id], 1).unwrap(), "does not answer");
    wait_for_seats(&machines[0], 2, 0);
}

#[test]
fn the_log_stays_short_and_a_newcomer_catches_up_from_a_snapshot_of_100_mb() {
    let mut machines = Machine::cluster_with(DUNLIN, &["a"], &["--raft-expect", "1"]).unwrap();
    put(&machines[0], "first", "1");
    let api = Api::of(&machines[0], PATIENCE).unwrap();
    let value = |number: usize| format!("{number:03}{}", "v".repeat(999_997));
    for number in 0..220 {
        let body = json!({"key": (number % 100).to_string(), "value": value(number), "once": number.to_string()});
        eventually(|| api.post("kv/put", &body)).unwrap();
    }
    let is_short = |now: &Value| {
        now["log_entries"].as_u64() < Some(110) && now["store_bytes"].as_u64() > Some(100_000_000)
    };
    machines[0].wait_for(&["raft", "status"], is_short).unwrap();

    let b = join(&machines, "b", &["--raft-expect", "1"]);
    wait_for_copy(&b, "19", &value(219));
    wait_for_copy(&b, "20", &value(120));
    swarm::restart(&mut machines[0], &[]);
    assert_eq!(eventually(|| machines[0].run(&["kv", "get", "first"])).unwrap(), "1\n");
}

#[test]
fn the_clusters_catalog_gates_every_node_and_outlasts_the_quorum() {
    let mut machines = Machine::cluster_with(DUNLIN, &["a"], &["--raft-expect", "1"]).unwrap();
    let source = join(&machines, "b", &[]);
    let mut c = join(&machines, "c", &["--catalog", "cluster"]);
    let [_, hash] = ["y", "x"].map(|id| {
        folder::write(&source.item(id), &[("file", b"1")]).unwrap();
        source.json(&["share", arg(&source.item(id))]).unwrap()["manifest_hash"].clone()
    });
    assert_says(&c.refused(&["get", "x"], 1).unwrap(), "x is not in the catalog");
    let add =
        ["catalog", "add", "x", "--title", "The X", "--manifest", &hash.as_str().unwrap()[..8]];
    eventually(|| source.run(&add)).unwrap();
    source.run(&["catalog", "add", "y"]).unwrap();
    eventually(|| c.run(&["get", "y"])).unwrap();
    source.run(&["catalog", "remove", "y"]).unwrap();
    assert_eq!(
        c.json(&["catalog", "list"]).unwrap(),
        json!([{"id": "x", "title": "The X", "manifest_hash": hash}])
    );
    eventually(|| c.refused(&["get", "y"], 1)).unwrap();

    drop(machines[0].take_node());
    swarm::restart(&mut c, &[]);
    assert_eq!(c.json(&["get", "x"]).unwrap()["manifest_hash"], hash);
    assert_says(&c.refused(&["get", "y"], 1).unwrap(), "y is not in the catalog");
}

#[test]
fn the_last_replica_still_has_its_copy_after_a_restart() {
    let mut machines = group(&[]);
    wait_for_copy(&machines[1], "first", "1");
    machines.iter_mut().for_each(|machine| machine.down().unwrap());
    machines[1].up(&[]).unwrap();
    wait_for_copy(&machines[1], "first", "1");
}

#[test]
fn a_damaged_store_fails_the_start_by_name() {
    let mut machines = Machine::cluster_with(DUNLIN, &["a"], &["--raft-expect", "1"]).unwrap();
    put(&machines[0], "k", "a value to find");
    machines[0].down().unwrap();
    let file = fs::read_dir(machines[0].path("data/raft")).unwrap().next().unwrap().unwrap().path();
    let mut bytes = fs::read(&file).unwrap();
    while let Some(at) = bytes.windows(15).position(|part| part == b"a value to find") {
        bytes[at] ^= 2;
    }
    fs::write(&file, &bytes).unwrap();
    let mut up = machines[0].spawn(&["up"]).unwrap();
    wait_until(|| up.has_ended()).unwrap();
    assert_says(&up.finish().unwrap().refused(1).unwrap(), arg(&file));
    assert!(fs::read(&file).unwrap() == bytes, "it was changed");

    fs::write(&file, "garbled").unwrap();
    assert_says(&machines[0].refused(&["up"], 1).unwrap(), arg(&file));
    assert_eq!(fs::read(&file).unwrap(), b"garbled");
}

#[test]
fn the_example_runs_another_state_machine_and_keeps_its_log() {
    let folder = tempfile::tempdir().unwrap();
    for sum in [55, 110] {
        let mut example = Command::new(env!("CARGO_BIN_EXE_counter-example"));
        example.arg(folder.path());
        let output = Running::spawn(example, &[]).unwrap().finish().unwrap().ok().unwrap();
        // A write that a change of leader cuts short may count twice, but none is lost.
        assert!(
            output.rsplit(' ').next().unwrap().trim().parse::<u64>().unwrap() >= sum,
            "{output}"
        );
    }
}
