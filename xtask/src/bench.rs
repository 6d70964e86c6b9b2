//! Builds with optimisation, and hands over to `measure`, the program in `tests/benchmarks`.

use std::{ffi::OsString, process::Command};

use anyhow::{Context, Result};

use crate::{
    baseline::Baseline,
    cargo::{self, Profile},
    shell,
};

/// `task` is `sim`, `soak` or `bench`.
pub(crate) fn run(task: &str, args: &[OsString]) -> Result<()> {
    if task == "bench"
        && let Some(flag) = args.iter().position(|arg| arg == "--against")
    {
        let commit = args.get(flag + 1).context("--against needs a commit")?;
        let other_args = [&args[..flag], &args[flag + 2..]].concat();
        return run_against(&Baseline::find(commit)?, &other_args);
    }

    // `measure` looks for the stock peers in its own folder.
    let binaries = ["dunlin", "measure", "stock-services", "stock-transfer", "stock-writers"];
    let [dunlin, measure, ..] = cargo::build(Profile::Release, binaries)?;
    shell::run(Command::new(measure).arg(task).arg(dunlin).args(args))
}

/// Compares this checkout with an earlier commit, which takes none of the third-party peers.
fn run_against(baseline: &Baseline, args: &[OsString]) -> Result<()> {
    // The `rate` benchmark runs its nodes inside `measure`, so each side needs its own.
    let binaries = ["dunlin", "measure"];
    let [old, _] = baseline.build(Profile::Release, binaries)?;
    let [new, measure] = cargo::build(Profile::Release, binaries)?;
    shell::run(Command::new(measure).arg("against").arg(old).arg(new).args(args))
}
