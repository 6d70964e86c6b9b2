//! The broadcast in the simulator, beside iroh-gossip in its own.

use std::time::Duration;

use anyhow::Result;
use dunlin_tests::simulator::{
    Fault,
    broadcast::{self, Completeness, LATENCY_MS, Senders, Spread},
};
use iroh_gossip::proto::{
    Config,
    sim::{BootstrapMode, LatencyConfig, NetworkConfig, Simulator, SimulatorConfig},
};

use crate::report::header;

const SIZE: usize = 1000;
const SEEDS: [u64; 3] = [1, 2, 3];

pub(super) fn tree(_: &str) -> Result<()> {
    // iroh-gossip runs twice: as it comes, and "patient", when it waits longer before it grafts.
    let mut patient = Config::default();
    patient.broadcast.graft_timeout_1 = Duration::from_millis(800);
    patient.broadcast.graft_timeout_2 = Duration::from_millis(400);
    let products =
        [("Dunlin", None), ("iroh-gossip", Some(Config::default())), ("patient", Some(patient))];
    let workloads = [
        ("one", Senders::One, 100),
        ("one at random", Senders::Random(1), 100),
        ("ten at random", Senders::Random(10), 30),
    ];

    let mut rows = Vec::new();
    for (label, senders, rounds) in workloads {
        for (name, theirs) in &products {
            let runs = SEEDS.map(|seed| {
                let rounds = senders.draw(seed, SIZE, rounds);
                match theirs {
                    Some(config) => iroh_gossip(seed, config.clone(), &rounds),
                    None => {
                        broadcast::rounds(&mut broadcast::settled(seed, SIZE, 0.0, true), &rounds)
                    }
                }
            });
            rows.push(format!("| {label} | {name} | {} |", cells(&runs)));
        }
    }
    header(&["senders in a round", "", "redundancy", "last delivery", "most hops", "missed"]);
    println!("{}", rows.join("\n"));
    Ok(())
}

/// Has the senders of each round publish, in iroh-gossip's own simulator.
fn iroh_gossip(seed: u64, proto: Config, rounds: &[Vec<usize>]) -> Spread {
    let gossip_round_timeout = Duration::from_secs(30);
    let latency = LatencyConfig::random_ms(LATENCY_MS[0], LATENCY_MS[1]);
    let config = SimulatorConfig { rng_seed: seed, peers: SIZE, gossip_round_timeout };
    let mut sim = Simulator::new(config, NetworkConfig { latency, proto });
    sim.bootstrap(BootstrapMode::Set { count: 50 });
    sim.network.run_duration(Duration::from_secs(30));

    let mut missed = 0;
    for (round, senders) in rounds.iter().enumerate() {
        let message = |sender: &usize| (*sender as u64, format!("{round} of {sender}").into());
        missed += sim.gossip_round(senders.iter().map(message).collect());
    }

    let mean = sim.round_stats_average().mean;
    // iroh-gossip numbers the first hop 0, and we number it 1.
    let hops = f64::from(mean.ldh) + 1.0;
    Spread { redundancy: mean.rmr.into(), last_delivery: mean.duration, hops, missed }
}

/// The means of some runs, and the sum of what they missed.
fn cells(runs: &[Spread]) -> String {
    let mean = |of: fn(&Spread) -> f64| runs.iter().map(of).sum::<f64>() / runs.len() as f64;
    format!(
        "{:.3} | {:.0} ms | {:.1} | {}",
        mean(|run| run.redundancy),
        mean(|run| run.last_delivery.as_secs_f64() * 1e3),
        mean(|run| run.hops),
        runs.iter().map(|run| run.missed).sum::<usize>()
    )
}

pub(super) fn reach(_: &str) -> Result<()> {
    let mut sim = broadcast::settled(1, 10_000, 0.0, true);
    let rounds = Senders::Random(1).draw(1, 10_000, 21);
    let runs = [&rounds[..1], &rounds[1..]].map(|rounds| broadcast::rounds(&mut sim, rounds));
    header(&["10,000 nodes", "redundancy", "last delivery", "most hops", "missed"]);
    println!("| the first message | {} |", cells(&runs[..1]));
    println!("| the next 20, from random senders | {} |", cells(&runs[1..]));
    Ok(())
}

fn completeness(Completeness { nodes, complete, delays: [median, p99] }: Completeness) -> String {
    format!("{complete} of {nodes} | {} ms | {} ms", median.as_millis(), p99.as_millis())
}

pub(super) fn churn(_: &str) -> Result<()> {
    let runs = SEEDS.map(|seed| (seed, broadcast::under_churn(seed, SIZE, 120)));
    header(&["seed", "nodes that stayed up and got all", "median delay", "99th percentile"]);
    for (seed, run) in runs {
        println!("| {seed} | {} |", completeness(run));
    }
    Ok(())
}

pub(super) fn droppers(_: &str) -> Result<()> {
    let faults = [Fault::Slow(Duration::from_millis(300)), Fault::Mute, Fault::Withholding];
    let mut rows = Vec::new();
    for (label, range) in [("mixed", 0..3), ("slow", 0..1), ("mute", 1..2), ("withholding", 2..3)] {
        for (scoring, word) in [(false, "off"), (true, "on")] {
            let run = broadcast::among_bad_peers(1, SIZE, &faults[range.clone()], scoring, 300);
            rows.push(format!("| {label} | {word} | {} |", completeness(run)));
        }
    }
    header(&["bad peers", "scoring", "good nodes that got all", "median delay", "99th percentile"]);
    println!("{}", rows.join("\n"));
    Ok(())
}
