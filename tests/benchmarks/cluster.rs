//! A cluster of either product in a lab of its own, observed the same way: through its logs.

use std::{
    collections::BTreeMap,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use dunlin_tests::process::{Lab, Machine, Running, eventually};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Product {
    Dunlin,
    Serf,
}

pub(crate) struct Cluster {
    /// By host. Taking one out kills it.
    pub(crate) nodes: BTreeMap<usize, Running>,
    pub(crate) product: Product,
    pub(crate) lab: Lab,
    _machines: Vec<Machine>,
}

impl Cluster {
    /// Returns once every node lists every other. Both products run on their default settings.
    pub(crate) fn start(product: Product, dunlin: &str, size: u8) -> Result<Self> {
        let (lab, mut nodes, mut machines) =
            (Lab::new(size)?, BTreeMap::new(), Vec::<Machine>::new());
        for (number, host) in lab.hosts.iter().enumerate() {
            let name = format!("h{number}");
            let node = if product == Product::Dunlin {
                let ticket =
                    machines.first().map(|founder| founder.run(&["invite"])).transpose()?;
                let mut flags = vec!["--name", &name];
                flags.extend(ticket.iter().flat_map(|ticket| ["--join", ticket]));
                let machine = machines.push_mut(host.machine(dunlin)?);
                machine.up(&flags)?;
                machine.take_node()?
            } else {
                let mut serf = host.command(&["serf", "agent", "-profile=lan", "-node", &name]);
                serf.arg(format!("-bind={}", host.ip));
                serf.args((number > 0).then(|| format!("-join={}", lab.hosts[0].ip)));
                let node = Running::spawn(serf, &[])?;
                eventually(|| {
                    node.output()?.contains("agent running").then_some(()).context(node.log()?)
                })
                .context("Serf did not start; it comes with `apt-get install serf`")?;
                node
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
            let counts = self.nodes.keys().map(|number| self.living(*number));
            if counts.collect::<Result<Vec<_>>>()?.into_iter().all(&is_right) {
                return Ok(start.elapsed());
            }
            sleep(Duration::from_millis(self.nodes.len() as u64 * 2));
        }
        bail!("the lists of {:?} did not settle", self.product)
    }

    /// How often any node has called any other dead.
    pub(crate) fn deaths(&self) -> Result<usize> {
        let deaths =
            |number: &usize| Ok(self.changes(*number)?.iter().filter(|(_, lives)| !lives).count());
        self.nodes.keys().map(deaths).sum()
    }

    fn living(&self, number: usize) -> Result<usize> {
        let mut members = BTreeMap::from_iter(self.changes(number)?);
        members.insert(format!("h{number}"), true);
        Ok(members.into_values().filter(|lives| *lives).count())
    }

    /// Each member that a node has called alive or dead, in order.
    fn changes(&self, number: usize) -> Result<Vec<(String, bool)>> {
        let (log, markers) = match self.product {
            Product::Dunlin => (self.nodes[&number].log()?, ["is now dead", "is now alive"]),
            Product::Serf => {
                (self.nodes[&number].output()?, ["EventMemberFailed", "EventMemberJoin"])
            }
        };
        let change = |line: &str| {
            let lives = markers.iter().position(|marker| line.contains(marker))? == 1;
            Some((line.split(' ').find(|word| word.starts_with('h'))?.to_owned(), lives))
        };
        Ok(log.lines().filter_map(change).collect())
    }
}
