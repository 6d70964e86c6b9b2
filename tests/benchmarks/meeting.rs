//! How soon nodes that are given only a passphrase list each other.

use std::{
    env, thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use dunlin_tests::process::{Host, Lab, Machine, Running};

use crate::{Experiment, header, median, tools::until};

pub(crate) const EXPERIMENTS: &[Experiment] = &[("meet", meet)];

const RUNS: usize = 5;
const ON_DHT: [&str; 3] = ["--no-mdns", "--dht-bootstrap", "127.0.0.1:6881"];

fn meet(dunlin: &str) -> Result<()> {
    header(&["from the last start until all list all", "median", "most"]);
    let row = |label: &str, times: Vec<f64>| {
        let most = times.iter().copied().fold(0.0, f64::max);
        println!("| {label} | {:.1} s | {most:.1} s |", median(times));
    };
    let by_mdns = |_| time(dunlin, &Vec::from_iter(&Lab::new(5)?.hosts), &[], &mut Vec::new());
    row("five hosts at once, by mDNS", (0..RUNS).map(by_mdns).collect::<Result<_>>()?);

    let services = env::current_exe()?.with_file_name("stock-services");
    for name in ["n0-mainline", "libtorrent"] {
        let (mut six, mut newcomer) = (Vec::new(), Vec::new());
        for _ in 0..RUNS {
            let (lab, mut machines) = (Lab::new(1)?, Vec::new());
            let host = &lab.hosts[0];
            let dht = match name {
                "libtorrent" => host.python("dht.py", &["127.0.0.1"]),
                _ => host.command(&[&services.to_string_lossy(), "dht"]),
            };
            let dht = Running::spawn(dht, &[])?;
            dht.wait_for_log("ready")?;
            six.push(time(dunlin, &[host; 6], &ON_DHT, &mut machines)?);
            thread::sleep(Duration::from_secs(1));
            newcomer.push(time(dunlin, &[host], &ON_DHT, &mut machines)?);
        }
        row(&format!("six at once, on a DHT of {name}"), six);
        row("a newcomer to those", newcomer);
    }
    Ok(())
}

/// Starts a node on each host at once, and adds them to `machines`.
fn time(dunlin: &str, hosts: &[&Host], flags: &[&str], machines: &mut Vec<Machine>) -> Result<f64> {
    let start = Instant::now();
    thread::scope(|scope| {
        let starts = Vec::from_iter(
            hosts.iter().map(|host| scope.spawn(|| host.node(dunlin, "passphrase", flags))),
        );
        starts.into_iter().try_for_each(|start| {
            start.join().expect("it does not panic").map(|machine| machines.push(machine))
        })
    })?;
    for machine in &*machines {
        until(20, || Ok(machine.json(&["status"])?["members"] == machines.len()))?;
    }
    Ok(start.elapsed().as_secs_f64())
}
