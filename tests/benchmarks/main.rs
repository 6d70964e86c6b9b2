//! `measure`: runs the experiments behind `docs/performance.md`, and prints their tables.
//!
//! - `sim` runs simulations, on virtual time and on any system. They are in [`simulated`].
//! - `bench` runs real nodes beside other tools, in network namespaces.
//! - `against` runs real nodes of two builds of Dunlin.
//! - `soak` runs real nodes under faults, and checks what they have kept.
//! - `load` is one run of a broadcast benchmark, which the others start as a process of its own.

#[cfg(unix)]
mod against;
#[cfg(unix)]
mod cluster;
#[cfg(unix)]
mod library;
#[cfg(unix)]
mod load;
#[cfg(unix)]
mod meeting;
#[cfg(unix)]
mod membership;
#[cfg(unix)]
mod messages;
#[cfg(unix)]
mod raft;
mod report;
mod simulated;
#[cfg(unix)]
mod soak;
#[cfg(unix)]
mod tools;
#[cfg(unix)]
mod topics;
#[cfg(unix)]
mod transfer;

use std::env;

use anyhow::{Result, bail, ensure};

use crate::report::Experiment;

const USAGE: &str = "usage: measure sim|bench DUNLIN [NAME…]
       measure sim DUNLIN --seeds N
       measure against OLD_DUNLIN NEW_DUNLIN [NAME…] [--runs N] [--shrink N]
       measure soak DUNLIN [MINUTES]";

#[cfg(unix)]
const BENCHMARKS: [&[Experiment]; 6] = [
    transfer::EXPERIMENTS,
    library::EXPERIMENTS,
    raft::EXPERIMENTS,
    meeting::EXPERIMENTS,
    messages::EXPERIMENTS,
    membership::EXPERIMENTS,
];

fn main() -> Result<()> {
    let args: Vec<String> = env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();

    match &args[..] {
        ["sim", _, "--seeds", seeds] => simulated::seeds::run(seeds),
        ["sim", dunlin, wanted @ ..] => run(simulated::EXPERIMENTS, dunlin, wanted),
        #[cfg(unix)]
        ["bench", dunlin, wanted @ ..] => run(&BENCHMARKS.concat(), dunlin, wanted),
        #[cfg(unix)]
        ["against", old, new, args @ ..] => against::run(old, new, args),
        #[cfg(unix)]
        ["soak", dunlin, minutes @ ..] => soak::run(dunlin, minutes.first().copied()),
        #[cfg(unix)]
        ["load", order] => load::run_order(order),
        _ => bail!(USAGE),
    }
}

/// Runs the experiments that are `wanted`, or all of them if none is.
fn run(experiments: &[Experiment], dunlin: &str, wanted: &[&str]) -> Result<()> {
    let names: Vec<&str> = experiments.iter().map(|(name, _)| *name).collect();
    ensure!(wanted.iter().all(|name| names.contains(name)), "choose from {names:?}");

    for (name, experiment) in experiments {
        if wanted.is_empty() || wanted.contains(name) {
            println!("\n## {name}\n");
            experiment(dunlin)?;
        }
    }
    Ok(())
}
