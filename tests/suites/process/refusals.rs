//! Mistakes get a clear refusal, and the node goes on.

use std::fs;

use crate::{arg, assert_says, cluster, machine};

#[test]
fn a_wrong_secret_is_named_on_both_ends() {
    let ([a], mut b) = (cluster(), machine());
    let status = a.json(&["status"]).unwrap();
    let peer = format!("{}@{}", a.id().unwrap(), status["addrs"][0].as_str().unwrap());
    let file = b.path("secret");
    fs::write(&file, "not the secret").unwrap();
    b.up(&["--network", "local", "--secret-file", arg(&file), "--peer", &peer]).unwrap();
    for machine in [&a, &b] {
        machine.node().unwrap().wait_for_log("wrong secret").unwrap();
        assert_eq!(machine.json(&["status"]).unwrap()["members"], 1);
    }
}

#[test]
fn a_mistyped_ticket_starts_nothing_and_is_not_repeated() {
    let ([a], b) = (cluster(), machine());
    let ticket = a.run(&["invite"]).unwrap().trim().to_owned();
    let wrong = if &ticket[40..41] == "a" { "b" } else { "a" };
    let mistyped = format!("{}{wrong}{}", &ticket[..40], &ticket[41..]);
    for ticket in [&mistyped, &ticket[..ticket.len() - 9]] {
        let error = b.refused(&["up", "--network", "local", "--join", ticket], 2).unwrap();
        assert_says(&error, "the ticket is mistyped or cut short");
        assert!(!error.contains(&ticket[20..60]));
    }
    assert!(!b.path("data").exists());
}

#[test]
fn every_command_says_when_no_node_is_running() {
    let a = machine();
    for command in ["status", "invite", "members", "pub t m", "sub t", "share .", "ls", "get x"] {
        let error = a.refused(&Vec::from_iter(command.split(' ')), 1).unwrap();
        assert_says(&error, "no node is running on");
        assert_says(&error, "`dunlin up`");
    }
    a.run(&["down"]).unwrap();
}

#[test]
fn wrong_usage_is_status_2_and_names_the_mistake() {
    let a = machine();
    let stranger = format!("--peer {}@127.0.0.1:1", "0".repeat(64));
    for (flags, wanted) in [
        ("--role boss", "role"),
        ("--tag gpu", "KEY=VALUE"),
        ("--location 91,0", "LAT,LON"),
        ("--control 0.0.0.0:7000", "loopback"),
        ("--peer 127.0.0.1:1", "ID@HOST:PORT"),
        (&stranger, "secret"),
    ] {
        let args = ["up", "--network", "local"].into_iter().chain(flags.split(' '));
        assert_says(&a.refused(&Vec::from_iter(args), 2).unwrap(), wanted);
    }
    assert_says(&a.refused(&["get", "../etc"], 2).unwrap(), "one plain folder name");
    assert_says(&a.refused(&["share", ".", "--version", ""], 2).unwrap(), "a version is");
}
