//! How soon nodes that are given only a passphrase list each other.

use std::{
    env, thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use dunlin_tests::harness::{Host, Lab, Machine, Running};

use crate::{
    report::{Experiment, Summary, header},
    tools::poll_until,
};

pub(crate) const EXPERIMENTS: &[Experiment] = &[("meet", meet)];

const RUNS: usize = 5;
/// The flags of a node that has only the lab's own DHT to find others by.
const ON_DHT: [&str; 3] = ["--no-mdns", "--dht-bootstrap", "127.0.0.1:6881"];

fn meet(dunlin: &str) -> Result<()> {
    header(&["from the last start until all list all", "median", "most"]);
    let row = |label: &str, times: Vec<f64>| {
        let Summary { median, most, .. } = Summary::of(times);
        println!("| {label} | {median:.1} s | {most:.1} s |");
    };

    let mut by_mdns = Vec::new();
    for _ in 0..RUNS {
        let lab = Lab::new(5)?;
        let hosts: Vec<&Host> = lab.hosts.iter().collect();
        by_mdns.push(time(dunlin, &hosts, &[], &mut Vec::new())?);
    }
    row("five hosts at once, by mDNS", by_mdns);

    let services = env::current_exe()?.with_file_name("stock-services");
    for name in ["n0-mainline", "libtorrent"] {
        let mut six = Vec::new();
        let mut newcomer = Vec::new();
        for _ in 0..RUNS {
            let lab = Lab::new(1)?;
            let host = &lab.hosts[0];
            let dht = match name {
                "libtorrent" => host.python("dht.py", &["127.0.0.1"]),
                _ => host.command(&[&services.to_string_lossy(), "dht"]),
            };
            let dht = Running::spawn(dht, &[])?;
            dht.wait_for_log("ready")?;

            let mut machines = Vec::new();
            six.push(time(dunlin, &[host; 6], &ON_DHT, &mut machines)?);
            thread::sleep(Duration::from_secs(1));
            newcomer.push(time(dunlin, &[host], &ON_DHT, &mut machines)?);
        }
        row(&format!("six at once, on a DHT of {name}"), six);
        row("a newcomer to those", newcomer);
    }
    Ok(())
}

/// Starts a node on each host at once, and adds them to `machines`. Returns the seconds until all
/// of `machines` list each other.
fn time(dunlin: &str, hosts: &[&Host], flags: &[&str], machines: &mut Vec<Machine>) -> Result<f64> {
    let start = Instant::now();
    machines.extend(start_at_once(dunlin, hosts, flags)?);
    for machine in &*machines {
        poll_until(20, || Ok(machine.json(&["status"])?["members"] == machines.len()))?;
    }
    Ok(start.elapsed().as_secs_f64())
}

/// Starts a node on each host at the same time. They have one passphrase, and no ticket.
pub(crate) fn start_at_once(dunlin: &str, hosts: &[&Host], flags: &[&str]) -> Result<Vec<Machine>> {
    thread::scope(|scope| {
        let mut starts = Vec::new();
        for host in hosts {
            starts.push(scope.spawn(|| host.node(dunlin, "passphrase", flags)));
        }
        starts.into_iter().map(|start| start.join().expect("a start does not panic")).collect()
    })
}
