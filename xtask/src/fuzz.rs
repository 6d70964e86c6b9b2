//! Builds the fuzzer in `tests/formats`, and runs its targets, one on each core.

use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use anyhow::{Context, Result, ensure};

use crate::{cargo, shell};

/// How long each target runs, unless the user says.
const DEFAULT_SECONDS: u32 = 300;

/// `args` are the seconds for each target, and then the names of the targets.
pub(crate) fn run(args: &[OsString]) -> Result<()> {
    let mut args = args.iter().map(|arg| arg.to_string_lossy().into_owned());
    let seconds = match args.next() {
        Some(text) => text.parse().context("not seconds")?,
        None => DEFAULT_SECONDS,
    };
    let wanted: Vec<String> = args.collect();

    let folder = cargo::target_dir()?.join("fuzz");
    let program = build(&folder)?;
    let targets = choose_targets(&program, &wanted)?;

    let next = AtomicUsize::new(0);
    let failed = AtomicUsize::new(0);
    let work = || {
        while let Some(target) = targets.get(next.fetch_add(1, Ordering::Relaxed)) {
            if let Err(error) = fuzz(&program, &folder, target, seconds) {
                println!("{error:#}");
                failed.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    let cores = thread::available_parallelism()?.get();
    thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(work);
        }
    });

    let failed = failed.into_inner();
    ensure!(failed == 0, "{failed} targets failed");
    Ok(())
}

/// Builds the fuzzer in `folder`, and returns its path.
fn build(folder: &Path) -> Result<PathBuf> {
    ensure!(
        shell::succeeds(&mut cargo::command("fuzz --version")),
        "this needs cargo-fuzz: cargo install --locked cargo-fuzz"
    );

    // The crates have no unsafe code for a sanitizer to check, and without one stable Rust will do.
    let mut build = cargo::command("fuzz build --fuzz-dir tests/formats --features libfuzzer");
    build.args(["--sanitizer", "none", "--dev", "--target-dir"]).arg(folder);
    shell::run(build.env("CARGO_PROFILE_DEV_OPT_LEVEL", "1"))?;

    // cargo-fuzz always names a target platform, so cargo adds a folder for that.
    let host = shell::output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    Ok(folder.join(host.trim()).join("debug/fuzz"))
}

/// The targets that are `wanted`, or all of them if none is.
fn choose_targets(program: &Path, wanted: &[String]) -> Result<Vec<String>> {
    // The fuzzer lists its targets when it is not told which one to run.
    let list = shell::output(Command::new(program).env_remove("DUNLIN_FUZZ"))?;
    let mut targets: Vec<String> = list.split_whitespace().map(String::from).collect();
    ensure!(wanted.iter().all(|name| targets.contains(name)), "choose from {targets:?}");

    if !wanted.is_empty() {
        targets.retain(|target| wanted.contains(target));
    }
    Ok(targets)
}

/// Runs one target in a folder of its own, where libFuzzer leaves any input that caused a fault.
fn fuzz(program: &Path, folder: &Path, target: &str, seconds: u32) -> Result<()> {
    let folder = folder.join(target);
    let corpus = folder.join("corpus");
    let log = folder.join("log");
    fs::create_dir_all(&corpus)?;

    let mut fuzzer = Command::new(program);
    fuzzer.arg(&corpus).arg(format!("-max_total_time={seconds}"));
    fuzzer.args(["-max_len=8192", "-timeout=10", "-rss_limit_mb=1024"]).current_dir(&folder);
    fuzzer.env("DUNLIN_FUZZ", target).env("DUNLIN_FUZZ_CORPUS", &corpus);
    let status = fuzzer.stderr(fs::File::create(&log)?).status()?;
    ensure!(status.success(), "{target}: a fault, which {} shows", log.display());

    let log = String::from_utf8_lossy(&fs::read(log)?).into_owned();
    println!("{target}: {}", log.lines().last().unwrap_or_default());
    Ok(())
}
