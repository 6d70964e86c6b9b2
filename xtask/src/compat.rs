//! Checks that this checkout can take the place of an earlier commit, for programs and for nodes.

use std::{ffi::OsStr, process::Command};

use anyhow::{Result, ensure};

use crate::{
    api,
    baseline::Baseline,
    cargo::{self, Profile},
    shell,
};

pub(crate) fn run(commit: &OsStr) -> Result<()> {
    let baseline = Baseline::find(commit)?;

    // A broken API says nothing about the nodes, so one run reports on both.
    let outcomes = [api::check(&baseline), run_mixed_cluster(&baseline)];
    let mut failures = Vec::new();
    for outcome in outcomes {
        if let Err(error) = outcome {
            failures.push(format!("{error:#}"));
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join("\n"));

    println!("this checkout is compatible with {}", commit.display());
    Ok(())
}

/// Runs the scenario in `tests/compat` on the two `dunlin` binaries.
fn run_mixed_cluster(baseline: &Baseline) -> Result<()> {
    let [old] = baseline.build(Profile::Dev, ["dunlin"])?;
    let [new, scenario] = cargo::build(Profile::Dev, ["dunlin", "compat"])?;
    shell::run(Command::new(scenario).arg(old).arg(new))
}
