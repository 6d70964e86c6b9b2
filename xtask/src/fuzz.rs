//! Runs cargo-fuzz on each parser, one on each core.

use std::{
    ffi::OsString,
    fs,
    path::Path,
    process::Command,
    sync::Mutex,
    thread::{self, available_parallelism},
};

use anyhow::{Context, Result, ensure};

use crate::cargo;

pub(crate) fn run(args: &[OsString]) -> Result<()> {
    let mut args = args.iter().map(|arg| arg.to_string_lossy());
    let seconds: u32 = args.next().map_or(Ok(300), |text| text.parse()).context("not seconds")?;
    let wanted = Vec::from_iter(args);

    let folder = cargo::target()?.join("fuzz");
    let program = build(&folder)?;
    let names = cargo::output(Command::new(&program).env_remove("DUNLIN_FUZZ"))?;
    let mut names = Vec::from_iter(names.split_whitespace());
    ensure!(wanted.iter().all(|name| names.contains(&&**name)), "choose from {names:?}");
    names.retain(|name| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name));

    let queue = Mutex::new(names.into_iter());
    let work = || {
        let names = std::iter::from_fn(|| queue.lock().expect("no holder panics").next());
        let errors = names.filter_map(|name| fuzz(&program, &folder, name, seconds).err());
        errors.inspect(|error| println!("{error:#}")).count()
    };
    let cores = available_parallelism()?.get();
    let failed: usize = thread::scope(|scope| {
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        workers.into_iter().map(|worker| worker.join().expect("it does not panic")).sum()
    });
    ensure!(failed == 0, "{failed} targets failed");
    Ok(())
}

fn build(folder: &Path) -> Result<std::path::PathBuf> {
    ensure!(
        cargo::succeeds(&mut cargo::command("fuzz --version")),
        "this needs cargo-fuzz: cargo install --locked cargo-fuzz"
    );
    // The crates have no unsafe code for a sanitizer to check, and without one stable Rust will do.
    let mut build = cargo::command(
        "fuzz build --fuzz-dir tests/formats --features libfuzzer --sanitizer none --dev",
    );
    cargo::run(build.arg("--target-dir").arg(folder).env("CARGO_PROFILE_DEV_OPT_LEVEL", "1"))?;
    let host = cargo::output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    Ok(folder.join(host.trim()).join("debug/fuzz"))
}

fn fuzz(program: &Path, folder: &Path, name: &str, seconds: u32) -> Result<()> {
    let folder = folder.join(name);
    let (corpus, log) = (folder.join("corpus"), folder.join("log"));
    fs::create_dir_all(&corpus)?;
    let mut fuzzer = Command::new(program);
    fuzzer.arg(&corpus).arg(format!("-max_total_time={seconds}"));
    fuzzer.args(["-max_len=8192", "-timeout=10", "-rss_limit_mb=1024"]).current_dir(&folder);
    fuzzer.env("DUNLIN_FUZZ", name).env("DUNLIN_FUZZ_CORPUS", &corpus);
    let has_passed = fuzzer.stderr(fs::File::create(&log)?).status()?.success();
    ensure!(has_passed, "{name}: a fault, which {} shows", log.display());
    let log = String::from_utf8_lossy(&fs::read(log)?).into_owned();
    println!("{name}: {}", log.lines().last().unwrap_or_default());
    Ok(())
}
