//! The modes that leave loopback, each node in a network namespace with no way out.

pub(crate) mod doctor;
mod lan;
mod outside;
mod page;
mod raft;

use std::{fs, process::Command};

use anyhow::Context;
use dunlin_tests::{
    folder,
    harness::{Host, Lab, Machine, Running, eventually, wait_until},
};

use crate::{DUNLIN, arg, assert_says, delivery::Audit, swarm};

/// It is hard enough to guess for the public DHT.
const PASSPHRASE: &str = "quartz-umbrella-93-fjord-velvet-otter";

/// `up` with the passphrase `ours`, and its clock this many seconds ahead.
fn with_clock_ahead(mut up: Command, seconds: u64) -> Command {
    up.env("DUNLIN_SECRET", "ours").env("FAKETIME", format!("+{seconds}"));
    up.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1").env("DONT_FAKE_MONOTONIC", "1");
    up
}

fn start(host: &Host, passphrase: &str, flags: &[&str]) -> Machine {
    host.node(DUNLIN, passphrase, flags).unwrap()
}

#[test]
#[ignore = "needs network namespaces"]
fn two_machines_on_a_lan_need_only_the_ticket() {
    let lab = Lab::new(2).unwrap();
    let [mut a, mut b] = [0, 1].map(|n| lab.hosts[n].machine(DUNLIN).unwrap());
    a.up(&[]).unwrap();
    a.wait_for(&["status"], |status| status["addrs"].to_string().contains("10.77.0.1:")).unwrap();
    b.up(&["--join", &a.run(&["invite"]).unwrap()]).unwrap();
    folder::write(&a.path("x"), &[("file", &folder::noise(1, 3 << 20))]).unwrap();
    a.run(&["share", arg(&a.path("x"))]).unwrap();
    b.run(&["get", "x"]).unwrap();
    folder::compare(&a.path("x"), &b.item("x"), &[]).unwrap();
}

#[test]
#[ignore = "needs network namespaces"]
fn a_bare_up_is_never_more_open_than_before() {
    let lab = Lab::new(1).unwrap();
    let mut a = lab.hosts[0].machine(DUNLIN).unwrap();
    folder::write(&a.path("data"), &[("config.toml", b"network = 'lan'")]).unwrap();
    for (flags, mode) in [(&["--network", "local"][..], "local"), (&[], "local")] {
        a.up(flags).unwrap();
        assert_eq!(a.json(&["status"]).unwrap()["network"], mode);
        a.down().unwrap();
    }
    fs::write(a.path("data/config.toml"), "network = 'internet'").unwrap();
    a.up(&[]).unwrap();
    assert_eq!(a.json(&["status"]).unwrap()["network"], "internet", "an edit is a request");
}

#[test]
#[ignore = "needs network namespaces"]
fn the_internet_mode_refuses_a_guessable_passphrase_and_offers_a_good_one() {
    let lab = Lab::new(1).unwrap();
    let mut a = lab.hosts[0].machine(DUNLIN).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let flags = ["--network", "internet", "--secret-file", arg(file.path())];
    fs::write(&file, "password123").unwrap();
    let error = a.refused(&[&["up"][..], &flags].concat(), 1).unwrap();
    assert_says(&error, "too easy to guess");
    fs::write(&file, error.rsplit(' ').next().unwrap()).unwrap();
    a.up(&flags).unwrap();
}

/// Nodes that all know each other, one on each host.
fn cluster(lab: &Lab) -> Vec<Machine> {
    let mut machines = Vec::<Machine>::new();
    for host in &lab.hosts {
        let ticket = machines.first().map(|founder| founder.run(&["invite"]).unwrap());
        let mut machine = host.machine(DUNLIN).unwrap();
        machine.up(&Vec::from_iter(ticket.iter().flat_map(|ticket| ["--join", ticket]))).unwrap();
        machines.push(machine);
    }
    machines.iter().for_each(|machine| machine.wait_for_members(machines.len()).unwrap());
    machines
}

#[test]
#[ignore = "needs network namespaces"]
fn a_cut_link_is_dropped_and_both_its_ends_stay_members() {
    let lab = Lab::new(4).unwrap();
    let machines = cluster(&lab);
    let other = machines[1].id().unwrap();
    let has_other = |status: &serde_json::Value| status["neighbors"].to_string().contains(&other);
    machines[0].wait_for(&["status"], has_other).unwrap();
    lab.cut(0..1, 1..2).unwrap();
    machines[0].wait_for(&["status"], |status| !has_other(status)).unwrap();

    let subscriber = machines[1].subscribe(&["t", "--count", "1"]).unwrap();
    machines[0].run(&["pub", "t", "the long way round"]).unwrap();
    subscriber.finish().unwrap().ok().unwrap();
    for machine in &machines {
        let log = machine.node().unwrap().log().unwrap();
        assert!(!log.contains("is now dead"), "{log}");
    }
}

#[test]
#[ignore = "needs network namespaces"]
fn twelve_nodes_split_in_two_and_become_one_cluster_again_with_every_message() {
    let lab = Lab::new(12).unwrap();
    let machines = cluster(&lab);
    let mut audit = Audit::new(&machines);
    audit.publish(20);
    // Two authors are on one side, and one is on the other.
    [(0..2, 2..8), (8..12, 2..8)].into_iter().for_each(|(a, b)| lab.cut(a, b).unwrap());
    audit.publish(20);
    machines.iter().for_each(|machine| machine.wait_for_members(6).unwrap());
    audit.publish(20);
    lab.heal().unwrap();
    machines.iter().for_each(|machine| machine.wait_for_members(12).unwrap());
    audit.publish(20);
    assert_eq!(audit.missed(0..12), [0; 12]);
}

#[test]
#[ignore = "needs network namespaces"]
fn while_links_are_full_nobody_is_called_dead_and_messages_overtake_the_download() {
    let lab = Lab::new(4).unwrap();
    let machines = cluster(&lab);
    (0..4).for_each(|host| lab.shape(host, 6).unwrap());
    swarm::offer(&machines[0]);
    let subscriber = machines[3].subscribe(&["t", "--count", "5"]).unwrap();
    let mut gets = [1, 2, 3].map(|n| swarm::get_until(&machines[n], &[], "bytes_done", 1));
    (0..5).for_each(|_| _ = machines[0].run(&["pub", "t", "hello"]).unwrap());
    subscriber.finish().unwrap().ok().unwrap();
    assert!(!gets[2].has_ended().unwrap());

    gets.into_iter().for_each(|get| _ = get.finish().unwrap().ok().unwrap());
    for machine in &machines {
        let log = machine.node().unwrap().log().unwrap();
        assert!(!log.contains("is now dead"), "{log}");
    }
}
