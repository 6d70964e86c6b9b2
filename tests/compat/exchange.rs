//! Members, messages and items pass between every two nodes, in both directions.

use std::{fs, path::Path};

use anyhow::{Context, Result, bail, ensure};
use dunlin_tests::{
    folder::{self, noise},
    harness::eventually,
};
use serde_json::{Value, json};

use crate::node::{Node, rows};

/// A file of this length is cut into several chunks, since a chunk has at most 1 MiB.
const SEVERAL_CHUNKS: usize = 3 << 19;

/// Every node lists every node as alive, under its first id and its name, and lists no other.
pub(crate) fn check_members(nodes: &[Node]) -> Result<()> {
    let is_complete = |members: &Value| {
        let is_listed = |node: &Node| {
            rows(members).iter().any(|member| {
                member["id"] == node.id && member["name"] == node.name && member["state"] == "alive"
            })
        };
        rows(members).len() == nodes.len() && nodes.iter().all(is_listed)
    };

    for node in nodes {
        node.machine.wait_for(&["members"], is_complete).with_context(|| format!("on {node}"))?;
        node.machine.wait_for_members(nodes.len())?;
    }
    Ok(())
}

/// Every node publishes its name, and every node receives each name from its true author.
pub(crate) fn check_messages(nodes: &[Node], topic: &str) -> Result<()> {
    let mut subscribers = Vec::new();
    for node in nodes {
        subscribers.push(node.machine.subscribe(&[topic, "--json"])?);
    }
    for node in nodes {
        node.machine.run(&["pub", topic, node.name])?;
    }

    for (node, subscriber) in nodes.iter().zip(&subscribers) {
        for author in nodes {
            eventually(|| {
                for line in subscriber.output()?.lines() {
                    let message: Value = serde_json::from_str(line)?;
                    if message["from"] == author.id && message["text"] == author.name {
                        return Ok(());
                    }
                }
                bail!("{node} has no message from {author}")
            })?;
        }
    }
    Ok(())
}

/// Every node downloads from every other.
pub(crate) fn check_downloads(nodes: &[Node], round: &str) -> Result<()> {
    for source in nodes {
        for receiver in nodes {
            if receiver.id != source.id {
                // Each pair has an item of its own, so that no third node can supply it.
                let id = format!("{round}-{}-to-{}", source.name, receiver.name);
                check_download(source, receiver, &id)?;
            }
        }
    }
    Ok(())
}

fn check_download(source: &Node, receiver: &Node, id: &str) -> Result<()> {
    let original = source.machine.path(id);
    folder::write(&original, &[("data/large", &noise(1, SEVERAL_CHUNKS)), ("id", id.as_bytes())])?;
    let shared = source.share(&original, id)?;

    let got = receiver.get(id)?;
    ensure!(got["manifest_hash"] == shared["manifest_hash"], "{receiver} got {got} for {shared}");
    let all_from_source = json!([{"id": source.id, "bytes": shared["size"]}]);
    ensure!(got["sources"] == all_from_source, "{receiver} did not get all from {source}: {got}");

    folder::compare(&original, &receiver.machine.item(id), &[])?;
    Ok(())
}

/// Two releases that hashed one folder differently would not serve each other's downloads of it.
pub(crate) fn check_same_manifest_hash(old: &Node, new: &Node) -> Result<()> {
    let original = old.machine.path("varied");
    write_varied_folder(&original)?;

    let by_old = old.share(&original, "varied-by-old")?;
    let by_new = new.share(&original, "varied-by-new")?;
    ensure!(by_old["manifest_hash"].is_string(), "{old} gives no hash: {by_old}");
    ensure!(by_old["manifest_hash"] == by_new["manifest_hash"], "{by_old} is not {by_new}");

    // The copies show that every kind of entry is in the manifest, and that the other side reads it.
    for (receiver, id) in [(new, "varied-by-old"), (old, "varied-by-new")] {
        receiver.get(id)?;
        folder::compare(&original, &receiver.machine.item(id), &[])?;
    }
    Ok(())
}

fn write_varied_folder(root: &Path) -> Result<()> {
    let files: [(&str, &[u8]); _] = [
        ("large/noise", &noise(2, 9 << 20)),
        // Equal bytes offer no boundary, so these chunks end at the largest size.
        ("large/zeros", &vec![0; 3 << 20]),
        ("empty", b""),
        ("run.sh", b"#!/bin/sh\n"),
        ("写真/caf\u{e9} 🐦.txt", b"composed"),
        ("写真/u\u{308}ber.txt", b"decomposed"),
        // These sort in one order as whole paths, and in another folder by folder.
        ("order/a/b", b"1"),
        ("order/a-b", b"2"),
        ("order/a.b", b"3"),
        ("order/Z", b"4"),
        // The name `local` is reserved only at the top of an item.
        ("deep/local/file", b"content"),
    ];
    folder::write(root, &files)?;
    for number in 0..100 {
        let bytes = noise(number, 1 + 97 * usize::from(number));
        folder::write(root, &[(&format!("small/{number}"), &bytes)])?;
    }
    fs::create_dir_all(root.join("nothing/inside"))?;

    #[cfg(unix)]
    {
        use std::os::unix::fs::{PermissionsExt, symlink};

        fs::set_permissions(root.join("run.sh"), PermissionsExt::from_mode(0o755))?;
        symlink("large", root.join("to-folder"))?;
        symlink("../run.sh", root.join("deep/to-file"))?;
        symlink("gone", root.join("dangling"))?;
    }
    Ok(())
}
