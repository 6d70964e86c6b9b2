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
    harness::{Machine, Running},
};
use serde_json::Value;

use crate::report::{Experiment, Summary, header, median};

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

/// Waits, however long it takes, until the node has nothing left to scan. Returns its `library`.
fn wait_for_scans(machine: &Machine, items: usize) -> Result<Value> {
    loop {
        let library = machine.json(&["library"])?;
        if library["scanning"] == 0 && library["items"] == items {
            return Ok(library);
        }
        thread::sleep(Duration::from_millis(20));
    }
}

fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
}

/// The seconds in which a new node scans a library.
fn time_dunlin(dunlin: &str, library: &Path, items: usize) -> Result<f64> {
    let machine = Machine::cluster(dunlin, &["a"])?.remove(0);
    seconds(|| {
        machine.run(&["library", &library.to_string_lossy()])?;
        wait_for_scans(&machine, items)
    })
}

/// The seconds in which `xargs` with these arguments goes through a library's files.
fn time_xargs(args: &str, library: &Path) -> Result<f64> {
    let mut shell = Command::new("sh");
    shell.current_dir(library).arg("-c");
    shell.arg(format!("find . -type f -print0 | xargs -0 {args} >/dev/null"));
    seconds(|| Running::spawn(shell, &[])?.finish()?.ok()).context("this needs Debian's b3sum")
}

fn scan(dunlin: &str) -> Result<()> {
    let cores = thread::available_parallelism()?;
    // Alone, `b3sum` spreads each file over the cores, which suits large files. Small files go
    // faster when `xargs` runs a `b3sum` on each core.
    let on_each_core = format!("-P {cores} -n 2000 b3sum --num-threads 1 --no-mmap");

    header(&["the first scan of", "Dunlin", "b3sum", "b3sum on each core", "speed, to the better"]);
    for (label, items, files, len) in [
        ("one file of 4 GiB", 1, 1, 4 << 30),
        ("4,000 files of 1 MiB", 40, 100, 1 << 20),
        ("100,000 files of 16 KiB", 1000, 100, 16 << 10),
    ] {
        let library = tempfile::tempdir()?;
        fill(library.path(), items, files, len)?;

        let mut ours = Vec::new();
        let mut one = Vec::new();
        let mut each = Vec::new();
        for _ in 0..RUNS {
            ours.push(time_dunlin(dunlin, library.path(), items)?);
            one.push(time_xargs("b3sum", library.path())?);
            each.push(time_xargs(&on_each_core, library.path())?);
        }

        let [ours, one, each] = [ours, one, each].map(|times| median(&times));
        let ratio = one.min(each) / ours;
        println!("| {label} | {ours:.2} s | {one:.2} s | {each:.2} s | {ratio:.2} |");
    }
    Ok(())
}

/// A node starts again on a library that it has indexed.
fn start(dunlin: &str) -> Result<()> {
    header(&["items of 100 files", "all offered", "all checked and watched", "hashed", "holds"]);
    for items in [0, 1000, 10_000] {
        let mut machine = Machine::cluster(dunlin, &["a"])?.remove(0);
        machine.down()?;
        fill(&machine.item(""), items, 100, 100)?;
        machine.up(&[])?;
        wait_for_scans(&machine, items)?;

        let mut ready = Vec::new();
        let mut checked = Vec::new();
        let mut held = Vec::new();
        let mut hashed = 0.0;
        for _ in 0..RUNS {
            machine.down()?;
            let start = Instant::now();
            machine.up(&[])?;
            ready.push(start.elapsed().as_secs_f64());
            ensure!(machine.json(&["library"])?["items"] == items, "it is ready without its items");

            let library = wait_for_scans(&machine, items)?;
            checked.push(start.elapsed().as_secs_f64());
            hashed += library["counters"]["bytes_hashed"].as_f64().unwrap_or_default();
            held.push(machine.node()?.resident_bytes()? as f64 / 1e6);
        }

        let [ready, checked, held] = [ready, checked, held].map(|figures| median(&figures));
        println!("| {items} | {ready:.2} s | {checked:.2} s | {hashed} bytes | {held:.0} MB |");
    }
    Ok(())
}

/// An item is copied into a library by hand, and the other members come to list it.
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
            for peer in &machines[1..] {
                peer.wait_for(&["ls"], |rows| !rows[count].is_null())?;
            }
            Ok(())
        })?);
    }

    let Summary { median, most, .. } = Summary::of(times);
    header(&["from a copy into a library of 1,000 items", "median", "most"]);
    println!("| until three others list it | {median:.2} s | {most:.2} s |");
    Ok(())
}
