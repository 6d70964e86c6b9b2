//! A cluster of either product in a lab of its own, observed the same way: through its logs.

use std::{
    collections::BTreeMap,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use dunlin_tests::harness::{Host, Lab, Machine, Running, eventually};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Product {
    Dunlin,
    Serf,
}

pub(crate) struct Cluster {
    /// The node of each host, by the host's index. A node that is taken out is killed.
    pub(crate) nodes: BTreeMap<usize, Running>,
    pub(crate) product: Product,
    pub(crate) lab: Lab,
    /// The data folders of Dunlin's nodes.
    _machines: Vec<Machine>,
}

impl Cluster {
    /// Returns once every node lists every other. Both products run on their default settings.
    pub(crate) fn start(product: Product, dunlin: &str, size: u8) -> Result<Self> {
        let lab = Lab::new(size)?;
        let mut nodes = BTreeMap::new();
        let mut machines = Vec::new();
        for (number, host) in lab.hosts.iter().enumerate() {
            let name = name(number);
            let node = match product {
                Product::Dunlin => {
                    let machine = start_dunlin(host, &name, dunlin, machines.first())?;
                    machines.push_mut(machine).take_node()?
                }
                Product::Serf => start_serf(host, &name, lab.hosts[..number].first())?,
            };
            nodes.insert(number, node);
        }

        let cluster = Self { nodes, product, lab, _machines: machines };
        cluster.time_until(|living| living == usize::from(size))?;
        Ok(cluster)
    }

    /// How long it takes until every node counts a number of living members that `is_right`.
    pub(crate) fn time_until(&self, is_right: impl Fn(usize) -> bool) -> Result<Duration> {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(300) {
            let counts: Vec<usize> =
                self.nodes.keys().map(|number| self.living(*number)).collect::<Result<_>>()?;
            if counts.into_iter().all(&is_right) {
                return Ok(start.elapsed());
            }
            // Reading the logs takes CPU from the nodes, so a larger cluster is asked less often.
            sleep(Duration::from_millis(self.nodes.len() as u64 * 2));
        }
        bail!("the lists of {:?} did not settle", self.product)
    }

    /// How often any node has called any other dead.
    pub(crate) fn deaths(&self) -> Result<usize> {
        let mut deaths = 0;
        for node in self.nodes.values() {
            deaths += self.changes(node)?.iter().filter(|(_, state)| *state == State::Dead).count();
        }
        Ok(deaths)
    }

    /// How many members a node counts as alive, itself included.
    fn living(&self, number: usize) -> Result<usize> {
        // A later change of a member replaces an earlier one.
        let mut members = BTreeMap::from_iter(self.changes(&self.nodes[&number])?);
        members.insert(name(number), State::Alive);
        Ok(members.into_values().filter(|state| *state == State::Alive).count())
    }

    /// Each member that a node has called alive or dead, in order.
    fn changes(&self, node: &Running) -> Result<Vec<(String, State)>> {
        let (log, dead, alive) = match self.product {
            Product::Dunlin => (node.log()?, "is now dead", "is now alive"),
            Product::Serf => (node.output()?, "EventMemberFailed", "EventMemberJoin"),
        };

        let mut changes = Vec::new();
        for line in log.lines() {
            let state = if line.contains(dead) {
                State::Dead
            } else if line.contains(alive) {
                State::Alive
            } else {
                continue;
            };
            if let Some(name) = line.split(' ').find(|word| word.starts_with(NAME_PREFIX)) {
                changes.push((name.to_owned(), state));
            }
        }
        Ok(changes)
    }
}

#[derive(PartialEq, Eq)]
enum State {
    Alive,
    Dead,
}

/// A member's name is found in a line of a log by this start.
const NAME_PREFIX: char = 'h';

fn name(number: usize) -> String {
    format!("{NAME_PREFIX}{number}")
}

fn start_dunlin(
    host: &Host,
    name: &str,
    dunlin: &str,
    founder: Option<&Machine>,
) -> Result<Machine> {
    let mut flags = vec!["--name", name];
    let ticket;
    if let Some(founder) = founder {
        ticket = founder.run(&["invite"])?;
        flags.extend(["--join", &ticket]);
    }

    let mut machine = host.machine(dunlin)?;
    machine.up(&flags)?;
    Ok(machine)
}

fn start_serf(host: &Host, name: &str, founder: Option<&Host>) -> Result<Running> {
    let mut serf = host.command(&["serf", "agent", "-profile=lan", "-node", name]);
    serf.arg(format!("-bind={}", host.ip));
    if let Some(founder) = founder {
        serf.arg(format!("-join={}", founder.ip));
    }

    let node = Running::spawn(serf, &[])?;
    let started = eventually(|| {
        ensure!(node.output()?.contains("agent running"), node.log()?);
        Ok(())
    });
    started.context("Serf did not start; it comes with `apt-get install serf`")?;
    Ok(node)
}
