//! One node changes to the new binary, and finds in its data folder all that the old one left.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use dunlin_tests::folder::{self, noise};
use serde_json::Value;

use crate::{
    node::{Binaries, Node, rows},
    raft,
};

/// The length of the one file in the download that the upgrade interrupts.
const DOWNLOAD_LEN: usize = 12 << 20;
/// At this rate, the second half of that download takes 12 s. That is the time to stop it in.
const DOWNLOAD_LIMIT: &str = "512KiB";

/// Upgrades `node`. `source` stays up, and supplies the items.
pub(crate) fn run(node: &mut Node, source: &Node, binaries: &Binaries) -> Result<()> {
    let group = raft::settled_status(node)?["group"].take();
    let install = Install::make(node, source)?;
    let download = HalfDownload::stop_node_during(node, source)?;

    // The one flag lifts the limit. The name, the secret, the peers and the place in the Raft group
    // must all come from the data folder.
    node.switch_to_new(binaries);
    node.machine.up(&["--download-limit", "0"])?;
    ensure!(node.machine.id()? == node.id, "{node} has another key");
    ensure!(raft::settled_status(node)?["group"] == group, "{node} is in another Raft group");

    download.check_resumed(node)?;
    install.check_known(node)
}

/// A download that a node was stopped in the middle of.
struct HalfDownload {
    id: String,
    original: PathBuf,
    bytes_total: u64,
    /// What the journal listed when the node was last asked.
    bytes_saved: u64,
}

impl HalfDownload {
    /// Starts a slow download, and stops the node once half of it is saved.
    fn stop_node_during(node: &mut Node, source: &Node) -> Result<Self> {
        let id = format!("half-for-{}", node.name);
        let original = source.machine.path(&id);
        folder::write(&original, &[("large", &noise(3, DOWNLOAD_LEN)), ("id", id.as_bytes())])?;
        let bytes_total = number(&source.share(&original, &id)?["size"])?;

        node.machine.down()?;
        node.machine.up(&["--download-limit", DOWNLOAD_LIMIT])?;
        let get = node.machine.spawn(&["get", &id])?;
        let saved = |library: &Value| library["downloads"][0]["bytes_saved"].as_u64().unwrap_or(0);
        let library = node.machine.wait_for(&["library"], |now| saved(now) >= bytes_total / 2)?;
        node.machine.down()?;

        // An item counts as downloaded exactly when it has its `version.ini`.
        let is_whole = node.machine.item(&id).join("version.ini").exists();
        ensure!(get.finish()?.status != Some(0) && !is_whole, "the download ended too soon");
        Ok(Self { id, original, bytes_total, bytes_saved: saved(&library) })
    }

    fn check_resumed(&self, node: &Node) -> Result<()> {
        let Self { id, original, bytes_total, bytes_saved } = self;
        let fetched = number(&node.get(id)?["bytes_fetched"])?;
        let hashed = number(&node.machine.json(&["library"])?["counters"]["bytes_hashed"])?;
        folder::compare(original, &node.machine.item(id), &[])?;

        let missing = bytes_total - bytes_saved;
        ensure!(fetched > 0, "nothing was left of the download");
        ensure!(fetched <= missing, "{node} fetched {fetched} bytes, and lacked only {missing}");
        // A node that cannot read the journal still keeps the staged chunks, but it hashes them
        // all again. The same goes for the files of an index that it cannot read.
        ensure!(hashed < *bytes_saved, "{node} hashed {hashed} bytes again");

        println!(
            "          of {bytes_total} bytes, old saved {bytes_saved} and new fetched {fetched}"
        );
        Ok(())
    }
}

/// An installed item, with a file of the user's among the installed ones.
struct Install {
    id: String,
}

impl Install {
    fn make(node: &Node, source: &Node) -> Result<Self> {
        let id = format!("game-for-{}", node.name);
        let original = source.machine.path(&id);
        folder::write(&original, &[("program", id.as_bytes()), ("levels/1", b"a level")])?;
        source.share(&original, &id)?;

        node.get(&id)?;
        node.machine.run(&["install", &id])?;
        fs::write(node.machine.item(&id).join("local/my-save"), "mine")?;
        Ok(Self { id })
    }

    /// Any `local/` is listed as installed. Only the receipts tell the node what it put there.
    fn check_known(&self, node: &Node) -> Result<()> {
        let id = self.id.as_str();
        let machine = &node.machine;
        let is_installed = |row: &Value| row["id"] == id && row["installed"] == true;
        machine.wait_for(&["ls"], |items| rows(items).iter().any(is_installed))?;
        ensure!(machine.json(&["verify", id])?["intact"] == true, "{id} is not intact");
        ensure!(machine.json(&["install", id])?["changed"] == false, "{id} was installed again");

        let refusal = machine.refused(&["uninstall", id], 1)?;
        ensure!(refusal.contains("my-save"), "the user's file is not named: {refusal}");

        // Without `--force`, these two delete only what a receipt lists.
        fs::remove_file(machine.item(id).join("local/my-save"))?;
        machine.run(&["uninstall", id])?;
        machine.run(&["rm", id])?;
        Ok(())
    }
}

fn number(value: &Value) -> Result<u64> {
    value.as_u64().with_context(|| format!("{value} is not a count of bytes"))
}
