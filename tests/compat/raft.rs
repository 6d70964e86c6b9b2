//! The three nodes are the voters of one Raft group.

use anyhow::{Context, Result, ensure};
use dunlin_tests::harness::eventually;
use serde_json::Value;

use crate::node::{Node, rows};

/// Waits until the node is one of three voters and knows a leader, and returns its `raft status`.
pub(crate) fn settled_status(node: &Node) -> Result<Value> {
    let is_settled = |status: &Value| {
        status["problem"].is_null()
            && status["leader"].is_string()
            && rows(&status["voters"]).len() == 3
    };
    node.machine.wait_for(&["raft", "status"], is_settled).with_context(|| format!("on {node}"))
}

/// Every node writes a key of this `round`, and every node reads them all.
pub(crate) fn check_writes(nodes: &[Node], round: &str) -> Result<()> {
    let group = &settled_status(&nodes[0])?["group"];
    for node in nodes {
        ensure!(settled_status(node)?["group"] == *group, "{node} is in another group");
        put(node, &key(round, node), node.name)?;
    }

    for reader in nodes {
        for writer in nodes {
            let pair = eventually(|| reader.machine.json(&["kv", "get", &key(round, writer)]))?;
            ensure!(pair["value"] == writer.name, "{reader} reads {pair}");
        }
    }
    check_copies(nodes, round)
}

/// Every node's own copy of the store has what [`check_writes`] wrote in this `round`.
pub(crate) fn check_copies(nodes: &[Node], round: &str) -> Result<()> {
    for reader in nodes {
        for writer in nodes {
            // Only a stale read is answered from the copy. Any other goes to the leader.
            let read = ["kv", "get", &key(round, writer), "--stale"];
            let found = reader.machine.wait_for(&read, |pair| pair["value"] == writer.name);
            found.with_context(|| format!("in the copy of {reader}"))?;
        }
    }
    Ok(())
}

/// Makes the node at this index the leader, and checks the writes of all under it.
pub(crate) fn check_led_by(nodes: &mut [Node; 3], leader: usize) -> Result<()> {
    let [chosen, behind, third] =
        nodes.get_disjoint_mut([leader, (leader + 1) % 3, (leader + 2) % 3])?;

    // Raft elects no node that lacks a committed entry. So one node misses a write, and is then
    // left alone with the chosen node, which has it.
    behind.machine.down()?;
    put(chosen, "missed", chosen.name)?;
    third.machine.down()?;
    behind.machine.up(&[])?;
    put(behind, "elected", chosen.name)?;

    let status = behind.machine.json(&["raft", "status"])?;
    ensure!(status["leader"] == chosen.id, "{chosen} was not elected: {status}");
    third.machine.up(&[])?;

    let round = format!("under-{}", chosen.name);
    check_writes(nodes, &round)
}

/// A write fails while there is no leader, so this tries again.
fn put(node: &Node, key: &str, value: &str) -> Result<()> {
    let written = eventually(|| node.machine.run(&["kv", "put", key, value]));
    written.with_context(|| format!("{node} cannot write"))?;
    Ok(())
}

fn key(round: &str, writer: &Node) -> String {
    format!("{round}/{}", writer.name)
}
