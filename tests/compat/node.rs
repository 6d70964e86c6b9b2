//! A node that runs one of the two binaries.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use dunlin_tests::harness::Machine;
use serde_json::Value;

#[derive(Clone, Copy)]
pub(crate) enum Release {
    Old,
    New,
}

pub(crate) struct Binaries {
    pub(crate) old: PathBuf,
    pub(crate) new: PathBuf,
}

impl Binaries {
    fn of(&self, release: Release) -> &Path {
        match release {
            Release::Old => &self.old,
            Release::New => &self.new,
        }
    }
}

pub(crate) struct Node {
    pub(crate) name: &'static str,
    /// The id that it had at its first start.
    pub(crate) id: String,
    pub(crate) machine: Machine,
    release: Release,
}

impl Node {
    /// Starts three nodes, which found a Raft group. Each joins by a ticket of the one before it.
    pub(crate) fn cluster(binaries: &Binaries, releases: [Release; 3]) -> Result<[Self; 3]> {
        let ada = Self::start("ada", binaries, releases[0], None)?;
        let ben = Self::start("ben", binaries, releases[1], Some(&ada))?;
        let cyd = Self::start("cyd", binaries, releases[2], Some(&ben))?;
        Ok([ada, ben, cyd])
    }

    fn start(
        name: &'static str,
        binaries: &Binaries,
        release: Release,
        inviter: Option<&Self>,
    ) -> Result<Self> {
        let mut flags = vec!["--network", "local", "--name", name, "--raft-expect", "3"];
        let ticket;
        if let Some(inviter) = inviter {
            ticket = inviter.machine.run(&["invite"])?;
            flags.extend(["--join", ticket.trim()]);
        }

        let mut machine = Machine::new(binaries.of(release))?;
        machine.up(&flags)?;
        Ok(Self { name, id: machine.id()?, machine, release })
    }

    /// Has the next start, and every command, use the new binary on the same data folder.
    pub(crate) fn switch_to_new(&mut self, binaries: &Binaries) {
        self.release = Release::New;
        self.machine.set_binary(binaries.of(self.release));
    }

    /// Shares a folder as version 1 of the item `id`, and returns what `share` answers.
    pub(crate) fn share(&self, folder: &Path, id: &str) -> Result<Value> {
        let folder = folder.to_str().context("the temporary folder's path is not Unicode")?;
        self.machine.json(&["share", folder, "--id", id, "--version", "1"])
    }

    /// Downloads an item, and returns what `get` answers.
    pub(crate) fn get(&self, id: &str) -> Result<Value> {
        self.machine.json(&["get", id]).with_context(|| format!("{self} cannot get {id}"))
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.release {
            Release::Old => write!(f, "old {}", self.name),
            Release::New => write!(f, "new {}", self.name),
        }
    }
}

/// The rows of a command's answer.
pub(crate) fn rows(answer: &Value) -> &[Value] {
    match answer {
        Value::Array(rows) => rows,
        _ => &[],
    }
}
