//! The Raft store beside etcd, and how soon it takes writes.

use std::{
    env, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dunlin_tests::harness::{Host, Lab, Machine, Running, eventually};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    meeting::start_at_once,
    report::{Experiment, Summary, header, median},
};

pub(crate) const EXPERIMENTS: &[Experiment] = &[("writes", writes), ("failover", failover)];

const RUNS: usize = 5;

/// The ports of etcd's first member. Each further member has the next ones.
const ETCD_PEER_PORT: usize = 2380;
const ETCD_CLIENT_PORT: usize = 2370;

fn writes(dunlin: &str) -> Result<()> {
    header(&["writes a second", "Dunlin", "each run", "etcd", "each run", "ratio"]);
    for clients in ["1", "64"] {
        let mut ours = Vec::new();
        let mut theirs = Vec::new();
        for _ in 0..RUNS {
            ours.push(with_dunlin(dunlin, &Lab::new(1)?.hosts[0], clients)?);
            theirs.push(with_etcd(&Lab::new(1)?.hosts[0], clients)?);
        }

        let our_median = median(&ours);
        let their_median = median(&theirs);
        println!(
            "| {clients} at once | {our_median:.0} | {ours:.0?} | {their_median:.0} | {theirs:.0?} | {:.2} |",
            our_median / their_median
        );
    }
    Ok(())
}

/// Runs `stock-writers`, and returns how many writes a second were acknowledged.
fn rate(host: &Host, args: [&str; 3]) -> Result<f64> {
    let program = env::current_exe()?.with_file_name("stock-writers");
    let command = host.command(&[&[&*program.to_string_lossy()], &args[..]].concat());
    Ok(Running::spawn(command, &[])?.finish()?.ok()?.trim().parse()?)
}

fn with_dunlin(dunlin: &str, host: &Host, clients: &str) -> Result<f64> {
    let machines = group(dunlin, &[host; 3])?;
    rate(host, [clients, "dunlin", &machines[0].run(&["invite"])?])
}

/// The clients are given the leader's address, so etcd forwards nothing.
fn with_etcd(host: &Host, clients: &str) -> Result<f64> {
    let dir = TempDir::new()?;
    let url = |port: usize| format!("http://127.0.0.1:{port}");
    let cluster = [0, 1, 2].map(|n| format!("n{n}={}", url(ETCD_PEER_PORT + n))).join(",");
    let start = |n: usize| {
        let mut etcd =
            host.command(&["etcd", "--name", &format!("n{n}"), "--initial-cluster", &cluster]);
        etcd.arg("--data-dir").arg(dir.path().join(n.to_string())).args(["--logger", "zap"]);
        for (flag, port) in [
            ("listen-peer", ETCD_PEER_PORT),
            ("initial-advertise-peer", ETCD_PEER_PORT),
            ("listen-client", ETCD_CLIENT_PORT),
            ("advertise-client", ETCD_CLIENT_PORT),
        ] {
            etcd.arg(format!("--{flag}-urls={}", url(port + n)));
        }
        Running::spawn(etcd, &[])
    };
    let nodes: Vec<_> = (0..3).map(start).collect::<Result<_>>()?;

    let leads = |node: &Running| node.log().is_ok_and(|log| log.contains("became leader"));
    let leader = eventually(|| nodes.iter().position(leads).context("etcd has no leader"))?;
    eventually(|| rate(host, [clients, "etcd", &url(ETCD_CLIENT_PORT + leader)]))
}

/// Starts three founders at once, and returns after the first write.
fn group(dunlin: &str, hosts: &[&Host]) -> Result<Vec<Machine>> {
    let machines = start_at_once(dunlin, hosts, &["--raft-expect", "3"])?;
    eventually(|| machines[0].run(&["kv", "put", "k", "v"]))?;
    Ok(machines)
}

fn failover(dunlin: &str) -> Result<()> {
    let mut first = Vec::new();
    let mut next = Vec::new();
    for _ in 0..2 * RUNS + 1 {
        let lab = Lab::new(3)?;
        let hosts: Vec<&Host> = lab.hosts.iter().collect();
        let start = Instant::now();
        let mut machines = group(dunlin, &hosts)?;
        first.push(start.elapsed().as_secs_f64());

        // `false` sorts first, so this moves the leader to the front.
        let status: Value = machines[0].json(&["raft", "status"])?;
        machines.sort_by_cached_key(|machine| machine.id().is_ok_and(|id| status["leader"] != id));
        thread::sleep(Duration::from_secs(1));

        let start = Instant::now();
        drop(machines[0].take_node());
        machines[1].run(&["kv", "put", "k", "w"])?;
        next.push(start.elapsed().as_secs_f64());
    }

    header(&["until a write is acknowledged", "median", "most"]);
    for (label, times) in
        [("from the start of three hosts", first), ("from the kill of the leader", next)]
    {
        let Summary { median, most, .. } = Summary::of(times);
        println!("| {label} | {median:.1} s | {most:.1} s |");
    }
    Ok(())
}
