//! Failure detection beside Serf. Timed runs take turns, and runs that count go side by side.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::Result;
use dunlin_tests::sim::scenario::SECOND;
use rustix::process::Signal;

use crate::{
    Experiment,
    cluster::{Cluster, Product},
    header,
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
/// For the traffic of joining to end.
const SETTLE: Duration = Duration::from_secs(5);

fn start_both(dunlin: &str, size: u8) -> Result<[Cluster; 2]> {
    let [ours, theirs] = PRODUCTS.map(|product| Cluster::start(product, dunlin, size));
    sleep(SETTLE);
    Ok([ours?, theirs?])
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
            // Neither product's timers may be in step with the kill.
            sleep(SETTLE + SECOND.mul_f64(rand::random()));
            cluster.nodes.remove(&run);
            times.push(cluster.time_until(|living| living == 7)?.as_secs_f64());
        }
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    header(&["8 nodes, one killed: until all call it dead", "Dunlin", "Serf", "ratio"]);
    for (label, index) in [("fastest of 7", 0), ("median", RUNS / 2), ("slowest", RUNS - 1)] {
        let [ours, theirs] = times.each_ref().map(|times| times[index]);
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
        let (mean, most) =
            (values.iter().sum::<f64>() / 8.0, values.into_iter().fold(0.0, f64::max));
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
            clusters.iter().try_for_each(|cluster| cluster.nodes[&number].signal(signal))?;
            sleep(SECOND.mul_f64(time));
        }
    }
    sleep(10 * SECOND);
    false_deaths("16 freezes of 1.5 s", &clusters)
}

/// Among eight nodes, some of four pairs are sure to be neighbours.
fn cut(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 8)?;
    for (cluster, first) in clusters.iter().flat_map(|c| [0, 2, 4, 6].map(|first| (c, first))) {
        cluster.lab.cut(first..first + 1, first + 1..first + 2)?;
    }
    sleep(60 * SECOND);
    false_deaths("the links within four pairs cut for a minute", &clusters)
}

fn loss(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 8)?;
    clusters.iter().try_for_each(|cluster| cluster.lab.lose(10))?;
    sleep(600 * SECOND);
    false_deaths("10% packet loss for 10 minutes", &clusters)
}

fn partition(dunlin: &str) -> Result<()> {
    let clusters = start_both(dunlin, 50)?;
    let times = std::thread::scope(|scope| {
        let runs = clusters.each_ref().map(|cluster| {
            scope.spawn(|| {
                cluster.lab.cut(0..25, 25..50)?;
                let split = cluster.time_until(|living| living == 25)?;
                sleep((120 * SECOND).saturating_sub(split));
                let healed = Instant::now();
                cluster.lab.heal()?;
                cluster.time_until(|living| living == 50)?;
                anyhow::Ok([split, healed.elapsed()])
            })
        });
        runs.map(|run| run.join().expect("the run does not panic"))
    });
    let [ours, theirs] = times;
    let times = [ours?, theirs?];
    header(&["50 nodes, split in halves for two minutes", "Dunlin", "Serf"]);
    for (index, label) in
        ["until all list their half", "after healing, until all list all"].iter().enumerate()
    {
        row(label, times.map(|times| Ok(format!("{:.1} s", times[index].as_secs_f64()))))?;
    }
    Ok(())
}
