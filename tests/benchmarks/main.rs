//! `measure sim|bench DUNLIN [NAME]`: runs experiments, and prints their tables in Markdown.

#[cfg(unix)]
mod cluster;
mod cost;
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
mod seeds;
mod sim;
#[cfg(unix)]
mod soak;
mod spread;
#[cfg(unix)]
mod tools;
#[cfg(unix)]
mod topics;
#[cfg(unix)]
mod transfer;

use std::{env, process};

use anyhow::{Result, bail, ensure};
use dunlin_tests::process::memory_of;

/// It is given the path of the `dunlin` binary.
type Experiment = (&'static str, fn(&str) -> Result<()>);

fn main() -> Result<()> {
    let args = Vec::from_iter(env::args());
    let (experiments, dunlin, wanted) = match &args[..] {
        [_, kind, _, flag, seeds] if kind == "sim" && flag == "--seeds" => {
            return seeds::run(seeds);
        }
        [_, kind, dunlin, wanted @ ..] if kind == "sim" => {
            ([sim::EXPERIMENTS, spread::EXPERIMENTS].concat(), dunlin, wanted)
        }
        #[cfg(unix)]
        [_, kind, dunlin, wanted @ ..] if kind == "bench" => (
            [
                transfer::EXPERIMENTS,
                library::EXPERIMENTS,
                raft::EXPERIMENTS,
                meeting::EXPERIMENTS,
                messages::EXPERIMENTS,
                membership::EXPERIMENTS,
            ]
            .concat(),
            dunlin,
            wanted,
        ),
        #[cfg(unix)]
        [_, kind, dunlin, minutes @ ..] if kind == "soak" => {
            return soak::run(dunlin, minutes.first());
        }
        #[cfg(unix)]
        [_, kind, order] if kind == "load" => {
            let (carrier, load) = serde_json::from_str(order)?;
            println!("{}", serde_json::to_string(&load::run(carrier, load)?)?);
            return Ok(());
        }
        _ => bail!("usage: measure sim|bench DUNLIN [NAME], or measure soak DUNLIN [MINUTES]"),
    };
    let names = Vec::from_iter(experiments.iter().map(|(name, _)| *name));
    ensure!(wanted.iter().all(|name| names.contains(&name.as_str())), "choose from {names:?}");
    for (name, run) in &experiments {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            run(dunlin)?;
        }
    }
    Ok(())
}

fn header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// The bytes that this process holds.
fn resident() -> Result<f64> {
    Ok(memory_of(process::id(), "VmRSS:")? as f64)
}

#[cfg(unix)]
fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
