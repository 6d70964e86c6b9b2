//! One data folder, used in turn by the binary and by a program on the crates.

use std::num::NonZeroU8;

use dunlin::{
    Config, Node, OpenError, OpenOptions,
    library::Share,
    transport::{Invite, NetworkMode},
};
use dunlin_tests::{
    folder,
    harness::{Machine, eventually},
};
use tokio::runtime::Runtime;

use crate::{assert_says, index::wait_for_list, machine};

const UP_FLAGS: [&str; 4] = ["--network", "local", "--raft-expect", "1"];

/// Opens the machine's data folder as a program does, with the settings of [`UP_FLAGS`].
fn open(runtime: &Runtime, machine: &Machine) -> Result<Node, OpenError> {
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let options = OpenOptions::new(config).raft_replica(NonZeroU8::MIN);
    runtime.block_on(Node::open(machine.path("data"), options))
}

fn invite(machine: &Machine) -> Invite {
    machine.run(&["invite"]).unwrap().trim().parse().unwrap()
}

#[test]
fn the_binary_resumes_the_node_that_a_program_made() {
    let runtime = Runtime::new().unwrap();
    let mut a = machine();
    let node = open(&runtime, &a).unwrap();
    let before = node.invite();
    eventually(|| Ok(runtime.block_on(node.raft().put("key", "value"))?)).unwrap();
    folder::write(&a.path("x"), &[("version.ini", b"1")]).unwrap();
    runtime.block_on(node.share(Share::new(a.path("x")))).unwrap();

    assert_says(&a.refused(&["up", "--network", "local"], 1).unwrap(), "already running");
    runtime.block_on(node.shutdown());
    drop(node);
    // A process that ends frees its port with its folder, and this one goes on.
    drop(runtime);

    a.up(&UP_FLAGS).unwrap();
    let after = invite(&a);
    assert_eq!(after.secret(), before.secret());
    assert_eq!(after.members(), before.members());
    assert_eq!(eventually(|| a.run(&["kv", "get", "key"])).unwrap(), "value\n");
    wait_for_list(&a, &[["x", "1"]]);
}

#[test]
fn a_program_resumes_the_node_that_the_binary_made_and_leaves_its_settings() {
    let runtime = Runtime::new().unwrap();
    let mut a = machine();
    a.up(&[&UP_FLAGS[..], &["--name", "remembered"]].concat()).unwrap();
    let before = invite(&a);
    eventually(|| a.run(&["kv", "put", "key", "value"])).unwrap();

    let error = open(&runtime, &a).unwrap_err();
    assert!(matches!(error, OpenError::InUse { .. }), "{error}");
    a.down().unwrap();

    let node = open(&runtime, &a).unwrap();
    let after = node.invite();
    assert_eq!(after.secret(), before.secret());
    assert_eq!(after.members(), before.members());
    let value = eventually(|| Ok(runtime.block_on(node.raft().get("key"))?)).unwrap();
    assert_eq!(value.unwrap(), "value");
    runtime.block_on(node.shutdown());
    drop(node);
    drop(runtime);

    a.up(&["--network", "local"]).unwrap();
    assert_eq!(a.json(&["status"]).unwrap()["name"], "remembered");
}
