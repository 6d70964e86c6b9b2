//! The Raft store beside etcd, and how soon it takes writes.

use std::{env, thread, time::Instant};

use anyhow::{Context, Result};
use dunlin_tests::process::{Host, Lab, Machine, Running, eventually};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Experiment, header, median};

pub(crate) const EXPERIMENTS: &[Experiment] = &[("writes", writes), ("failover", failover)];

const RUNS: usize = 5;

fn writes(dunlin: &str) -> Result<()> {
    header(&["writes a second", "Dunlin", "each run", "etcd", "each run", "ratio"]);
    for clients in ["1", "64"] {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..RUNS {
            ours.push(with_dunlin(dunlin, &Lab::new(1)?.hosts[0], clients)?);
            theirs.push(with_etcd(&Lab::new(1)?.hosts[0], clients)?);
        }
        let [a, b] = [&ours, &theirs].map(|runs| median(runs.clone()));
        println!(
            "| {clients} at once | {a:.0} | {ours:.0?} | {b:.0} | {theirs:.0?} | {:.2} |",
            a / b
        );
    }
    Ok(())
}

fn rate(host: &Host, args: [&str; 3]) -> Result<f64> {
    let program = env::current_exe()?.with_file_name("stock-writers");
    let command = host.command(&[&[&*program.to_string_lossy()], &args[..]].concat());
    Ok(Running::spawn(command, &[])?.finish()?.ok()?.trim().parse()?)
}

fn with_dunlin(dunlin: &str, host: &Host, clients: &str) -> Result<f64> {
    let machines = group(dunlin, &[host; 3])?;
    rate(host, [clients, "dunlin", &machines[0].run(&["invite"])?])
}

/// Its clients are given the leader.
fn with_etcd(host: &Host, clients: &str) -> Result<f64> {
    let (dir, url) = (TempDir::new()?, |port: usize| format!("http://127.0.0.1:{port}"));
    let cluster = [0, 1, 2].map(|n| format!("n{n}={}", url(2380 + n))).join(",");
    let start = |n: usize| {
        let mut etcd =
            host.command(&["etcd", "--name", &format!("n{n}"), "--initial-cluster", &cluster]);
        etcd.arg("--data-dir").arg(dir.path().join(n.to_string())).args(["--logger", "zap"]);
        for (flag, port) in [
            ("listen-peer", 2380),
            ("initial-advertise-peer", 2380),
            ("listen-client", 2370),
            ("advertise-client", 2370),
        ] {
            etcd.arg(format!("--{flag}-urls={}", url(port + n)));
        }
        Running::spawn(etcd, &[])
    };
    let nodes: Vec<_> = (0..3).map(start).collect::<Result<_>>()?;
    let leads = |node: &Running| node.log().is_ok_and(|log| log.contains("became leader"));
    let leader = eventually(|| nodes.iter().position(leads).context("etcd has no leader"))?;
    eventually(|| rate(host, [clients, "etcd", &url(2370 + leader)]))
}

/// Starts them at once with only a passphrase, and returns after the first write.
fn group(dunlin: &str, hosts: &[&Host]) -> Result<Vec<Machine>> {
    let machines: Vec<_> = thread::scope(|scope| {
        let start = |host: &Host| host.node(dunlin, "passphrase", &["--raft-expect", "3"]);
        let starts = Vec::from_iter(hosts.iter().map(|host| scope.spawn(move || start(host))));
        starts
            .into_iter()
            .map(|start| start.join().expect("it does not panic"))
            .collect::<Result<_>>()
    })?;
    eventually(|| machines[0].run(&["kv", "put", "k", "v"])).map(|_| machines)
}

fn failover(dunlin: &str) -> Result<()> {
    let (mut first, mut next) = (Vec::new(), Vec::new());
    for _ in 0..2 * RUNS + 1 {
        let (lab, start) = (Lab::new(3)?, Instant::now());
        let mut machines = group(dunlin, &Vec::from_iter(&lab.hosts))?;
        first.push(start.elapsed().as_secs_f64());
        let status: Value = machines[0].json(&["raft", "status"])?;
        machines.sort_by_cached_key(|machine| machine.id().is_ok_and(|id| status["leader"] != id));
        thread::sleep(std::time::Duration::from_secs(1));
        let start = Instant::now();
        drop(machines[0].take_node());
        machines[1].run(&["kv", "put", "k", "w"])?;
        next.push(start.elapsed().as_secs_f64());
    }
    header(&["until a write is acknowledged", "median", "most"]);
    for (label, times) in
        [("from the start of three hosts", first), ("from the kill of the leader", next)]
    {
        let most = times.iter().copied().fold(0.0, f64::max);
        println!("| {label} | {:.1} s | {most:.1} s |", median(times));
    }
    Ok(())
}
