//! The index: how fast a library is first scanned beside `b3sum`, started again, and followed.

use std::{
    fs,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dunlin_tests::{
    folder::{self, noise},
    process::{Machine, Running},
};
use serde_json::Value;

use crate::{Experiment, header, median};

pub(crate) const EXPERIMENTS: &[Experiment] =
    &[("scan", scan), ("start", start), ("notice", notice)];

const RUNS: usize = 5;

/// Writes items of equally many files of equal length, ten to a folder, each with other bytes.
fn fill(library: &Path, items: usize, files: usize, len: usize) -> Result<()> {
    let mut bytes = noise(1, len);
    for item in 0..items {
        let root = library.join(format!("item {item}"));
        folder::write(&root, &[("version.ini", b"1")])?;
        for file in 0..files {
            bytes[..8].copy_from_slice(&((item * files + file) as u64).to_le_bytes());
            folder::write(&root, &[(&format!("{}/{file}", file / 10), &bytes)])?;
        }
    }
    rustix::fs::sync();
    Ok(())
}

/// Waits, however long it takes, until the node has nothing left to scan.
fn at_rest(machine: &Machine, items: usize) -> Result<Value> {
    loop {
        let library = machine.json(&["library"])?;
        if library["scanning"] == 0 && library["items"] == items {
            return Ok(library);
        }
        thread::sleep(Duration::from_millis(20));
    }
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

fn scan(dunlin: &str) -> Result<()> {
    let cores = thread::available_parallelism()?;
    // `b3sum` spreads one file over the cores, and `xargs` many.
    let peers = ["b3sum".into(), format!("-P {cores} -n 2000 b3sum --num-threads 1 --no-mmap")];
    header(&["the first scan of", "Dunlin", "b3sum", "b3sum on each core", "speed, to the better"]);
    for (label, items, files, len) in [
        ("one file of 4 GiB", 1, 1, 4 << 30),
        ("4,000 files of 1 MiB", 40, 100, 1 << 20),
        ("100,000 files of 16 KiB", 1000, 100, 16 << 10),
    ] {
        let (library, mut times) = (tempfile::tempdir()?, <[Vec<f64>; 3]>::default());
        fill(library.path(), items, files, len)?;
        for _ in 0..RUNS {
            let machine = Machine::cluster(dunlin, &["a"])?.remove(0);
            times[0].push(seconds(|| {
                machine.run(&["library", &library.path().to_string_lossy()])?;
                at_rest(&machine, items).map(drop)
            })?);
            drop(machine);
            for (peer, times) in peers.iter().zip(&mut times[1..]) {
                let (mut shell, line) = (Command::new("sh"), "find . -type f -print0 | xargs -0");
                shell.current_dir(&library).arg("-c").arg(format!("{line} {peer} >/dev/null"));
                let run = || Running::spawn(shell, &[])?.finish()?.ok().map(drop);
                times.push(seconds(run).context("this needs Debian's b3sum")?);
            }
        }
        let [ours, one, each] = times.map(median);
        let ratio = one.min(each) / ours;
        println!("| {label} | {ours:.2} s | {one:.2} s | {each:.2} s | {ratio:.2} |");
    }
    Ok(())
}

fn start(dunlin: &str) -> Result<()> {
    header(&["items of 100 files", "all offered", "all checked and watched", "hashed", "holds"]);
    for items in [0, 1000, 10_000] {
        let mut machine = Machine::cluster(dunlin, &["a"])?.remove(0);
        machine.down()?;
        fill(&machine.item(""), items, 100, 100)?;
        machine.up(&[])?;
        at_rest(&machine, items)?;
        let mut figures = <[Vec<f64>; 4]>::default();
        for _ in 0..RUNS {
            machine.down()?;
            let start = Instant::now();
            machine.up(&[])?;
            figures[0].push(start.elapsed().as_secs_f64());
            ensure!(machine.json(&["library"])?["items"] == items, "it is ready without its items");
            let hashed = at_rest(&machine, items)?["counters"]["bytes_hashed"].as_f64();
            figures[1].push(start.elapsed().as_secs_f64());
            figures[2].extend(hashed);
            figures[3].push(machine.node()?.resident_bytes()? as f64 / 1e6);
        }
        let hashed: f64 = figures[2].iter().sum();
        let [ready, checked, _, held] = figures.map(median);
        println!("| {items} | {ready:.2} s | {checked:.2} s | {hashed} bytes | {held:.0} MB |");
    }
    Ok(())
}

fn notice(dunlin: &str) -> Result<()> {
    let machines = Machine::cluster(dunlin, &["a", "b", "c", "d"])?;
    fill(&machines[0].item(""), 1000, 1, 100)?;
    let mut times = Vec::new();
    for count in 1000..1020 {
        for machine in &machines[1..] {
            machine.wait_for(&["ls"], |rows| !rows[count - 1].is_null())?;
        }
        let item = machines[0].item(&format!("new {count}"));
        fs::create_dir(&item)?;
        times.push(seconds(|| {
            folder::write(&item, &[("file", &noise(1, 1 << 20)), ("version.ini", b"1")])?;
            let lists = |peer: &Machine| peer.wait_for(&["ls"], |rows| !rows[count].is_null());
            machines[1..].iter().try_for_each(|peer| lists(peer).map(drop))
        })?);
    }
    let most = times.iter().copied().fold(0.0, f64::max);
    header(&["from a copy into a library of 1,000 items", "median", "most"]);
    println!("| until three others list it | {:.2} s | {most:.2} s |", median(times));
    Ok(())
}
