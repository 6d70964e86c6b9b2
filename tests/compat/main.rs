//! `compat OLD NEW`: real nodes of two `dunlin` binaries work together on loopback.
//!
//! It runs two clusters of three, and each is one Raft group. The first is mixed from its start,
//! which tests the tickets, the founding of the group and the wire formats. The second starts on
//! the old binary and is upgraded node by node, which tests what a node has stored.

mod exchange;
mod node;
mod raft;
mod upgrade;

use std::{env, ffi::OsString, time::Instant};

use anyhow::{Context, Result, bail};

use crate::node::{Binaries, Node, Release};

fn main() -> Result<()> {
    let args: Vec<OsString> = env::args_os().collect();
    let [_, old, new] = &args[..] else {
        bail!("usage: compat OLD_DUNLIN NEW_DUNLIN");
    };
    let binaries = Binaries { old: old.into(), new: new.into() };

    mixed_from_the_start(&binaries)?;
    upgraded_in_turn(&binaries)
}

fn mixed_from_the_start(binaries: &Binaries) -> Result<()> {
    // Each node invites the next, so a ticket passes from old to new and from new to old.
    let mut nodes = step("old, new and old join by each other's tickets", || {
        Node::cluster(binaries, [Release::Old, Release::New, Release::Old])
    })?;
    exchange_everything(&nodes, "mixed")?;

    let [old, new, _] = &nodes;
    step("old and new give a varied folder the same manifest hash", || {
        exchange::check_same_manifest_hash(old, new)
    })?;

    // A leader and a follower send different messages, so each release must play both parts.
    for leader in [0, 1] {
        let what = format!("{} leads the Raft group, and all write through it", nodes[leader]);
        step(&what, || raft::check_led_by(&mut nodes, leader))?;
    }
    Ok(())
}

fn upgraded_in_turn(binaries: &Binaries) -> Result<()> {
    let mut nodes = step("three old nodes join and write to Raft", || {
        let nodes = Node::cluster(binaries, [Release::Old; 3])?;
        raft::check_writes(&nodes, "before")?;
        Ok(nodes)
    })?;

    for _ in 0..nodes.len() {
        // The source of the download is an old node at first, and a new one in the last turn.
        let [node, source, _] = &mut nodes;
        let name = node.name;
        step(
            &format!("{name} is upgraded, and keeps its key, group, install and download"),
            || upgrade::run(node, source, binaries),
        )?;

        exchange_everything(&nodes, &format!("after-{name}"))?;
        step("each node has what Raft stored before the upgrades", || {
            raft::check_copies(&nodes, "before")
        })?;
        nodes.rotate_left(1);
    }
    Ok(())
}

/// Has every node talk to every other. `round` keeps the topics, items and keys of each call apart.
fn exchange_everything(nodes: &[Node], round: &str) -> Result<()> {
    let [first, second, third] = nodes else { bail!("a cluster has three nodes") };
    step(&format!("{first}, {second} and {third} list each other"), || {
        exchange::check_members(nodes)
    })?;
    step("each receives the messages of each", || exchange::check_messages(nodes, round))?;
    step("each downloads an item from each", || exchange::check_downloads(nodes, round))?;
    step("each reads what each wrote to Raft", || raft::check_writes(nodes, round))
}

/// Runs one check, and prints what it has shown.
fn step<T>(what: &str, check: impl FnOnce() -> Result<T>) -> Result<T> {
    let start = Instant::now();
    let value = check().with_context(|| format!("failed to show that {what}"))?;
    println!("{:6.2} s  {what}", start.elapsed().as_secs_f64());
    Ok(value)
}
