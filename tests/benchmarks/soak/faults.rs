//! The faults that the soak causes: kills, freezes, partitions and full disks.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    path::PathBuf,
    process::Command,
    thread::sleep,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Result, ensure};
use dunlin_tests::harness::{Lab, Machine, Running, eventually};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rustix::process::Signal;

use super::roles::{REPLICAS, is_steady};

/// A file system of its own under a machine's data folder, which holds its library too.
pub(super) struct Disk(PathBuf);

impl Disk {
    pub(super) fn mount(machine: &Machine) -> Result<Self> {
        let path = machine.path("data");
        fs::create_dir(&path)?;
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=128m", "tmpfs"]).arg(&path);
        Running::spawn(mount, &[])?.finish()?.ok()?;
        Ok(Self(path))
    }

    /// Fills the disk, calls `wait`, and frees the space again.
    fn while_full(&self, wait: impl FnOnce()) -> Result<()> {
        let ballast = self.0.join("ballast");
        let filled = io::copy(&mut io::repeat(0), &mut File::create(&ballast)?);
        ensure!(filled.is_err_and(|error| error.kind() == io::ErrorKind::StorageFull));
        wait();
        Ok(fs::remove_file(ballast)?)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).status().ok();
    }
}

pub(super) struct Faults<'a> {
    lab: &'a Lab,
    machines: &'a [Machine],
    disks: &'a [Disk],
    nodes: Vec<Running>,
    /// By node, the logs of the runs that were killed.
    old_logs: Vec<String>,
    counts: BTreeMap<&'static str, usize>,
    rng: Xoshiro256PlusPlus,
}

impl<'a> Faults<'a> {
    pub(super) fn new(
        lab: &'a Lab,
        machines: &'a [Machine],
        disks: &'a [Disk],
        nodes: Vec<Running>,
        seed: u64,
    ) -> Self {
        Self {
            lab,
            machines,
            disks,
            old_logs: vec![String::new(); nodes.len()],
            nodes,
            counts: BTreeMap::new(),
            rng: SeedableRng::seed_from_u64(seed),
        }
    }

    /// Causes one fault, and ends it within 20 s. Half of them hit a replica.
    pub(super) fn inject_one(&mut self) -> Result<()> {
        let count = self.nodes.len();
        let length = Duration::from_secs(self.rng.random_range(1..20));
        let among = if self.rng.random() { REPLICAS } else { count };
        let node = self.rng.random_range(..among);
        let began = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() % 86_400;

        // A steady node is frozen where another would be killed.
        let kind = match self.rng.random_range(0..5) {
            0 | 1 if !is_steady(node) => {
                self.nodes[node].signal(Signal::KILL)?;
                sleep(length);
                self.old_logs[node] += &self.nodes[node].log()?;
                self.nodes[node] = self.machines[node].spawn(&["up"])?;
                eventually(|| self.machines[node].run(&["status"]))?;
                "kills"
            }
            0..=2 => {
                self.nodes[node].signal(Signal::STOP)?;
                sleep(length);
                self.nodes[node].signal(Signal::CONT)?;
                "freezes"
            }
            3 => {
                let border = node.max(1);
                self.lab.cut(0..border, border..count)?;
                sleep(length);
                self.lab.heal()?;
                "partitions"
            }
            _ => {
                self.disks[node].while_full(|| sleep(length))?;
                "full disks"
            }
        };

        // The time of day lets a reader find the fault in the nodes' logs.
        let hour = began / 3600;
        let minute = began / 60 % 60;
        let second = began % 60;
        eprintln!("{hour:02}:{minute:02}:{second:02} UTC, {kind}: node {node} for {length:?}");
        *self.counts.entry(kind).or_default() += 1;

        sleep(Duration::from_secs(self.rng.random_range(0..6)));
        for (number, node) in self.nodes.iter_mut().enumerate() {
            ensure!(!node.has_ended()?, "node {number} has ended by itself");
            ensure!(!node.log()?.contains("panicked"), "node {number} has panicked");
        }
        Ok(())
    }

    pub(super) fn steady_nodes(&self) -> impl Iterator<Item = (&Machine, &Running)> {
        let all = self.machines.iter().zip(&self.nodes).enumerate();
        all.filter(|(number, _)| is_steady(*number)).map(|(_, node)| node)
    }

    pub(super) fn report(&self) {
        let counts: Vec<String> =
            self.counts.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
        println!("faults: {}", counts.join(", "));
    }

    pub(super) fn keep_logs(&self) -> Result<PathBuf> {
        let folder = tempfile::TempDir::with_prefix("dunlin-soak-")?.keep();
        for (number, (old, node)) in self.old_logs.iter().zip(&self.nodes).enumerate() {
            fs::write(folder.join(format!("{number}.log")), old.clone() + &node.log()?)?;
        }
        Ok(folder)
    }
}
