//! One data folder, the node that runs on it, and the commands that a user would type there.

use std::{
    ffi::{OsStr, OsString},
    path::PathBuf,
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tempfile::TempDir;

use super::{running::Running, wait::eventually};

/// A data folder, and the node that may be running on it.
#[derive(Debug)]
pub struct Machine {
    node: Option<Running>,
    /// The start of every command line. Its last word is the binary.
    program: Vec<OsString>,
    home: TempDir,
}

impl Machine {
    /// A machine on which no node has ever run. `dunlin` is the path of the binary.
    pub fn new(dunlin: impl AsRef<OsStr>) -> Result<Self> {
        Self::with_program(vec![dunlin.as_ref().to_owned()])
    }

    /// A new machine that runs the binary through another program, such as `ip netns exec`. The
    /// last word of `program` is the binary.
    pub fn with_program(program: Vec<OsString>) -> Result<Self> {
        Ok(Self { node: None, program, home: TempDir::with_prefix("dunlin-")? })
    }

    /// Nodes on loopback that all know each other. The first invites the others.
    pub fn cluster(dunlin: impl AsRef<OsStr>, names: &[&str]) -> Result<Vec<Self>> {
        Self::cluster_with(dunlin, names, &[])
    }

    /// Like [`Self::cluster`], with more flags for `up`.
    pub fn cluster_with(
        dunlin: impl AsRef<OsStr>,
        names: &[&str],
        flags: &[&str],
    ) -> Result<Vec<Self>> {
        let mut machines = Vec::<Self>::new();
        for name in names {
            let mut args = [&["--network", "local", "--name", name], flags].concat();
            let ticket;
            if let Some(founder) = machines.first() {
                ticket = founder.run(&["invite"])?;
                args.extend(["--join", ticket.trim()]);
            }

            let mut machine = Self::new(&dunlin)?;
            machine.up(&args)?;
            machines.push(machine);
        }

        for machine in &machines {
            machine.wait_for_members(names.len())?;
        }
        Ok(machines)
    }

    /// Has every later command use another binary, as after an upgrade. A node that is running
    /// stays as it is.
    pub fn set_binary(&mut self, dunlin: impl AsRef<OsStr>) {
        self.program.pop();
        self.program.push(dunlin.as_ref().to_owned());
    }

    /// A path that is this machine's own. The data folder is `data`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// An item's folder in the default library.
    pub fn item(&self, id: &str) -> PathBuf {
        self.path("data").join("library").join(id)
    }

    /// `dunlin` with these arguments, on this data folder and with none of the user's settings.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.program[0]);
        command.args(&self.program[1..]).arg("--data-dir").arg(self.path("data")).args(args);
        command.env_remove("DUNLIN_SECRET").env_remove("DUNLIN_JOIN").env_remove("DUNLIN_LOG");
        command
    }

    /// Starts a command, and leaves it running.
    pub fn spawn(&self, args: &[&str]) -> Result<Running> {
        Running::spawn(self.command(args), &[])
    }

    /// Runs a command that is to succeed, and returns its standard output.
    pub fn run(&self, args: &[&str]) -> Result<String> {
        self.spawn(args)?.finish()?.ok().with_context(|| format!("dunlin {}", args[0]))
    }

    /// Runs a command that is to fail with `status`, and returns its standard error.
    pub fn refused(&self, args: &[&str], status: i32) -> Result<String> {
        self.spawn(args)?.finish()?.refused(status)
    }

    /// Runs a command with `--json`.
    pub fn json(&self, args: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&self.run(&[args, &["--json"]].concat())?)?)
    }

    /// Starts `sub` with these arguments, and waits until it has subscribed.
    pub fn subscribe(&self, args: &[&str]) -> Result<Running> {
        let subscriber = self.spawn(&[&["sub"], args].concat())?;
        subscriber.wait_for_log("subscribed")?;
        Ok(subscriber)
    }

    /// Starts the node with these flags, and waits until it is ready.
    pub fn up(&mut self, flags: &[&str]) -> Result<()> {
        self.up_with(self.command(&[&["up"], flags].concat()))
    }

    /// Starts the node with an `up` that the caller has made.
    pub fn up_with(&mut self, up: Command) -> Result<()> {
        let mut node = Running::spawn(up, &[])?;

        // A node is ready when `status` succeeds. One that has ended never will be, so the wait
        // ends there too.
        let is_ready = eventually(|| {
            if node.has_ended()? {
                return Ok(false);
            }
            self.run(&["status"])?;
            Ok(true)
        })?;
        if !is_ready {
            bail!("the node did not start: {}", node.log()?);
        }

        self.node = Some(node);
        Ok(())
    }

    /// Stops the node with `dunlin down`, and checks that it ended well.
    pub fn down(&mut self) -> Result<()> {
        self.run(&["down"])?;
        self.take_node()?.finish()?.ok()?;
        Ok(())
    }

    /// The node's process.
    pub fn node(&self) -> Result<&Running> {
        self.node.as_ref().context("no node was started")
    }

    /// Hands over the node's process. Dropping it is a crash.
    pub fn take_node(&mut self) -> Result<Running> {
        self.node.take().context("no node was started")
    }

    /// The node's id.
    pub fn id(&self) -> Result<String> {
        Ok(self.json(&["status"])?["id"].as_str().context("no id")?.to_owned())
    }

    /// Waits until the JSON of a command is `accepted`, and returns it.
    pub fn wait_for(&self, args: &[&str], accepted: impl Fn(&Value) -> bool) -> Result<Value> {
        eventually(|| {
            let value = self.json(args)?;
            ensure!(accepted(&value), "dunlin {} still says {value}", args[0]);
            Ok(value)
        })
    }

    /// Waits until the node counts this many living members, and has a neighbour if it can.
    pub fn wait_for_members(&self, count: usize) -> Result<()> {
        let is_linked = |status: &Value| count == 1 || !status["neighbors"][0].is_null();
        self.wait_for(&["status"], |status| status["members"] == count && is_linked(status))?;
        Ok(())
    }
}
