//! Failure detection beside Serf.
//!
//! For `crash`, which is timed closely, the two products take turns. In the other experiments they
//! run at the same time, each in a lab of its own.

use std::{
    thread::{self, sleep},
    time::{Duration, Instant},
};

use anyhow::Result;
use dunlin_tests::simulator::scenario::SECOND;
use rustix::process::Signal;

use crate::{
    cluster::{Cluster, Product},
    report::{Experiment, Summary, header},
};

pub(crate) const EXPERIMENTS: &[Experiment] = &[
    ("crash", crash),
    ("idle", idle),
    ("freeze", freeze),
    ("cut", cut),
    ("partition", partition),
    ("loss", loss),
];

const PRODUCTS: [Product; 2] = [Product::Dunlin, Product::Serf];
/// How long a new cluster is left alone, so that the traffic of joining has ended.
const SETTLE: Duration = Duration::from_secs(5);

fn start_both(dunlin: &str, size: u8) -> Result<[Cluster; 2]> {
    let ours = Cluster::start(Product::Dunlin, dunlin, size)?;
    let theirs = Cluster::start(Product::Serf, dunlin, size)?;
    sleep(SETTLE);
    Ok([ours, theirs])
}

fn row(label: &str, [ours, theirs]: [Result<String>; 2]) -> Result<()> {
    println!("| {label} | {} | {} |", ours?, theirs?);
    Ok(())
}

fn false_deaths(label: &str, clusters: &[Cluster; 2]) -> Result<()> {
    header(&["live nodes called dead, summed over 8 nodes", "Dunlin", "Serf"]);
    row(label, clusters.each_ref().map(|cluster| Ok(cluster.deaths()?.to_string())))
}

fn crash(dunlin: &str) -> Result<()> {
    const RUNS: usize = 7;
    let mut times = [Vec::new(), Vec::new()];
    for run in 0..RUNS {
        for (product, times) in PRODUCTS.into_iter().zip(&mut times) {
            let mut cluster = Cluster::start(product, dunlin, 8)?;
            // The random part keeps the kill from falling in step with either product's probes.
            sleep(SETTLE + SECOND.mul_f64(rand::random()));
            cluster.nodes.remove(&run);
            times.push(cluster.time_until(|living| living == 7)?.as_secs_f64());
        }
    }

    let [ours, theirs] = times.map(Summary::of);
    header(&["8 nodes, one killed: until all call it dead", "Dunlin", "Serf", "ratio"]);
    for (label, ours, theirs) in [
        ("fastest of 7", ours.least, theirs.least),
        ("median", ours.median, theirs.median),
        ("slowest", ours.most, theirs.most),
    ] {
        println!("| {label} | {ours:.2} s | {theirs:.2} s | {:.2} |", ours / theirs);
    }
    Ok(())
}

fn idle(dunlin: &str) -> Result<()> {
    const WINDOW: Duration = Duration::from_secs(120);
    let clusters = start_both(dunlin, 8)?;
    sleep(60 * SECOND);

    let sent = |cluster: &Cluster| cluster.lab.hosts.iter().map(|host| host.bytes_sent()).collect();
    let before: Vec<Vec<u64>> = clusters.iter().map(sent).collect::<Result<_>>()?;
    sleep(WINDOW);
    let after: Vec<Vec<u64>> = clusters.iter().map(sent).collect::<Result<_>>()?;

    let mean_and_most = |values: Vec<f64>, unit| {
        let mean = values.iter().sum::<f64>() / values.len() as f64;
        let most = Summary::of(values).most;
        format!("{mean:.2} {unit} (most {most:.2})")
    };
    header(&["an idle node of 8", "Dunlin", "Serf"]);
    let rates = [0, 1].map(|product| {
        let bytes =
            after[product].iter().zip(&before[product]).map(|(after, before)| after - before);
        Ok(mean_and_most(bytes.map(|n| n as f64 / 1e3 / WINDOW.as_secs_f64()).collect(), "KB/s"))
    });
    row("sends", rates)?;

    let memory = clusters.each_ref().map(|cluster| {
        let sizes = cluster.nodes.values().map(|node| Ok(node.resident_bytes()? as f64 / 1e6));
        Ok(mean_and_most(sizes.collect::<Result<_>>()?, "MB"))
    });
    row("holds", memory)
}

fn freeze(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 8)?;
    for number in (0..8).chain(0..8) {
        for (signal, time) in [(Signal::STOP, 1.5), (Signal::CONT, 2.0 + rand::random::<f64>())] {
            for cluster in &clusters {
                cluster.nodes[&number].signal(signal)?;
            }
            sleep(SECOND.mul_f64(time));
        }
    }
    sleep(10 * SECOND);
    false_deaths("16 freezes of 1.5 s", &clusters)
}

/// Among eight nodes, some of four pairs are sure to be neighbours.
fn cut(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 8)?;
    for cluster in &clusters {
        for first in [0, 2, 4, 6] {
            cluster.lab.cut(first..first + 1, first + 1..first + 2)?;
        }
    }
    sleep(60 * SECOND);
    false_deaths("the links within four pairs cut for a minute", &clusters)
}

fn loss(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 8)?;
    for cluster in &clusters {
        cluster.lab.lose(10)?;
    }
    sleep(600 * SECOND);
    false_deaths("10% packet loss for 10 minutes", &clusters)
}

fn partition(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 50)?;
    let [ours, theirs] = thread::scope(|scope| {
        let runs = clusters.each_ref().map(|cluster| scope.spawn(|| split_and_heal(cluster)));
        runs.map(|run| run.join().expect("the run does not panic"))
    });
    let times = [ours?, theirs?];

    let cell = |time: Duration| Ok(format!("{:.1} s", time.as_secs_f64()));
    header(&["50 nodes, split in halves for two minutes", "Dunlin", "Serf"]);
    row("until all list their half", times.map(|times| cell(times.split)))?;
    row("after healing, until all list all", times.map(|times| cell(times.healed)))
}

/// How long the member lists take to follow a partition and its end.
#[derive(Clone, Copy)]
struct PartitionTimes {
    split: Duration,
    healed: Duration,
}

fn split_and_heal(cluster: &Cluster) -> Result<PartitionTimes> {
    cluster.lab.cut(0..25, 25..50)?;
    let split = cluster.time_until(|living| living == 25)?;
    sleep((120 * SECOND).saturating_sub(split));

    let start = Instant::now();
    cluster.lab.heal()?;
    cluster.time_until(|living| living == 50)?;
    Ok(PartitionTimes { split, healed: start.elapsed() })
}
