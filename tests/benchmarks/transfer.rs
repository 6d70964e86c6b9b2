//! Downloads beside other tools. Each experiment has a lab of its own, and the tools take turns.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dunlin_tests::{
    folder,
    harness::{Host, Lab},
};
use tempfile::TempDir;

use crate::{
    report::{Experiment, Summary, header, median},
    tools::{BLOBS, DUNLIN, Job, LIBTORRENT, RSYNC, STREAM, SYNCTHING, Tool, poll_until},
};

pub(crate) const EXPERIMENTS: &[Experiment] = &[
    ("room", room),
    ("busy", busy),
    ("sources", sources),
    ("large", large),
    ("small", small),
    ("update", update),
    ("footprint", footprint),
];

const MIB: u64 = 1 << 20;
const RUNS: usize = 3;
/// The rate of a slow link, in Mbit/s.
const SLOW_MBIT: u32 = 50;

/// The content of an item: `count` files of `len` random bytes each.
#[derive(Clone, Copy)]
pub(crate) struct Files {
    pub(crate) count: usize,
    pub(crate) len: u64,
}

impl Files {
    pub(crate) const LARGE: Self = Self { count: 1, len: 1 << 30 };
    pub(crate) const SMALL: Self = Self { count: 10_000, len: 4096 };
    /// What goes over slow links.
    const MEDIUM: Self = Self { count: 1, len: 128 * MIB };

    /// A library whose one item `x` has these files.
    pub(crate) fn library(self) -> Result<TempDir> {
        let library = TempDir::new()?;
        let item = library.path().join("x");
        fs::create_dir(&item)?;
        fs::write(item.join("version.ini"), "1")?;

        // All files are cut from one stream, so no tool can save work by finding equal chunks.
        let mut noise = blake3::Hasher::new().finalize_xof();
        let buffer_len = self.len.min(MIB) as usize;
        for file in 0..self.count {
            let mut bytes = io::BufReader::with_capacity(buffer_len, (&mut noise).take(self.len));
            io::copy(&mut bytes, &mut File::create(item.join(file.to_string()))?)?;
        }
        Ok(library)
    }
}

/// A lab whose hosts are all on slow links.
fn slow_lab(count: u8) -> Result<Lab> {
    let lab = Lab::new(count)?;
    for host in 0..lab.hosts.len() {
        lab.shape(host, SLOW_MBIT)?;
    }
    Ok(lab)
}

/// A job from the first of these hosts to the others.
fn job<'a>(dunlin: &'a str, library: &'a TempDir, hosts: &'a [Host]) -> Job<'a> {
    Job { dunlin, library: library.path(), hosts: hosts.iter().collect() }
}

/// Gives `work` a job whose source and receiver are on one host.
pub(crate) fn on_loopback<T>(
    dunlin: &str,
    library: &Path,
    work: impl FnOnce(&Job) -> Result<T>,
) -> Result<T> {
    let lab = Lab::new(1)?;
    work(&Job { dunlin, library, hosts: vec![&lab.hosts[0]; 2] })
}

/// Prints a row for each tool, and returns their medians. The first tool is Dunlin.
fn compare(job: &Job, tools: &[Tool]) -> Result<Vec<f64>> {
    let mut times = vec![Vec::new(); tools.len()];
    for _ in 0..RUNS {
        for ((name, run), times) in tools.iter().zip(&mut times) {
            times.push(run(job).context(*name)?);
        }
    }

    let medians: Vec<f64> = times.iter().map(|times| median(times)).collect();
    header(&["tool", "median", "each run", "Dunlin's ratio to it"]);
    for (((name, _), times), time) in tools.iter().zip(times).zip(&medians) {
        println!("| {name} | {time:.2} s | {times:.2?} | {:.2} |", medians[0] / time);
    }
    Ok(medians)
}

/// Eight hosts download from one at the same time.
fn room(dunlin: &str) -> Result<()> {
    let lab = slow_lab(9)?;
    let library = Files::MEDIUM.library()?;
    let medians = compare(&job(dunlin, &library, &lab.hosts), &[DUNLIN, LIBTORRENT])?;

    let one_copy = (Files::MEDIUM.len * 8) as f64 / (f64::from(SLOW_MBIT) * 1e6);
    let copies: Vec<f64> = medians.iter().map(|time| time / one_copy).collect();
    println!("\nThat is {copies:.2?} times the {one_copy:.1} s of one copy.");
    Ok(())
}

/// Messages from the source to a receiver, before the room's download and during it.
fn busy(dunlin: &str) -> Result<()> {
    let lab = slow_lab(9)?;
    let library = Files::MEDIUM.library()?;
    let nodes = job(dunlin, &library, &lab.hosts).nodes(1)?;
    let subscriber = nodes[8].subscribe(&["t"])?;

    let row = |label: &str, count: usize| {
        let mut delays = Vec::new();
        for _ in 0..count {
            thread::sleep(Duration::from_millis(100));
            let before = subscriber.output_len()?;
            let start = Instant::now();
            nodes[0].run(&["pub", "t", "hello"])?;
            poll_until(1, || Ok(subscriber.output_len()? > before))?;
            delays.push(start.elapsed().as_secs_f64() * 1e3);
        }
        let Summary { median, most, .. } = Summary::of(delays);
        println!("| {label} | {median:.0} ms | {most:.0} ms |");
        anyhow::Ok(())
    };
    header(&["from the start of `pub` until `sub` prints", "median", "most"]);
    row("idle links", 20)?;

    let mut gets = Vec::new();
    for node in &nodes[1..] {
        gets.push(node.spawn(&["get", "x"])?);
    }
    row("full links", 80)?;
    for get in gets {
        get.finish()?.ok()?;
    }

    let logs: String = nodes.iter().map(|node| node.node()?.log()).collect::<Result<_>>()?;
    println!("\nMembers were called dead {} times.", logs.matches("is now dead").count());
    Ok(())
}

/// One host downloads from one source and from four. Its link is as fast as theirs together.
fn sources(dunlin: &str) -> Result<()> {
    const RECEIVER: usize = 4;
    let lab = slow_lab(5)?;
    lab.shape(RECEIVER, 4 * SLOW_MBIT)?;
    let library = Files::MEDIUM.library()?;

    let seconds_from = |sources: usize| {
        let job = job(dunlin, &library, &lab.hosts[RECEIVER - sources..]);
        job.get(&job.nodes(sources)?[sources..])
    };
    let one = seconds_from(1)?;
    let four = seconds_from(4)?;

    header(&["from one source", "from four", "speed-up"]);
    println!("| {one:.1} s | {four:.1} s | {:.2} |", one / four);
    Ok(())
}

fn large(dunlin: &str) -> Result<()> {
    let tools = [DUNLIN, STREAM, RSYNC, LIBTORRENT, SYNCTHING, BLOBS];
    on_loopback(dunlin, Files::LARGE.library()?.path(), |job| compare(job, &tools))?;
    Ok(())
}

fn small(dunlin: &str) -> Result<()> {
    let tools = [DUNLIN, RSYNC, LIBTORRENT, SYNCTHING, BLOBS];
    on_loopback(dunlin, Files::SMALL.library()?.path(), |job| compare(job, &tools))?;
    Ok(())
}

/// What a new version costs a receiver that has the old one.
fn update(dunlin: &str) -> Result<()> {
    const SIZE: u64 = 400 * MIB;
    let lab = Lab::new(2)?;
    let library = Files { count: 4, len: SIZE / 4 }.library()?;
    let job = job(dunlin, &library, &lab.hosts);
    let nodes = job.nodes(1)?;
    job.get(&nodes[1..])?;

    // One file gains a byte at its start, one gains 1% of the item in its middle, and one is renamed.
    let item = library.path().join("x");
    fs::write(item.join("0"), [&b"!"[..], &fs::read(item.join("0"))?].concat())?;
    let mut edited = fs::read(item.join("1"))?;
    let middle = edited.len() / 2;
    edited.splice(middle..middle, folder::noise(2, SIZE as usize / 100));
    fs::write(item.join("1"), edited)?;
    fs::rename(item.join("2"), item.join("renamed"))?;

    let on_wire = || lab.hosts.iter().map(|host| host.bytes_sent()).sum::<Result<u64>>();
    let before = on_wire()?;
    nodes[0].run(&["share", &item.to_string_lossy(), "--version", "2"])?;
    let seconds = job.get(&nodes[1..])?;
    let bytes = (on_wire()? - before) as f64;

    header(&["on the wire, both ways", "of the item", "time"]);
    println!("| {:.1} MB | {:.2}% | {seconds:.1} s |", bytes / 1e6, bytes * 100.0 / SIZE as f64);
    Ok(())
}

fn footprint(dunlin: &str) -> Result<()> {
    header(&["the most memory, for", "the source", "the receiver", "time"]);
    for (label, files) in [
        ("a file of 10 GiB", Files { count: 1, len: 10 << 30 }),
        ("200,000 files of 4 KiB", Files { count: 200_000, len: 4096 }),
    ] {
        on_loopback(dunlin, files.library()?.path(), |job| {
            let nodes = job.nodes(1)?;
            let seconds = job.get(&nodes[1..])?;
            let source = nodes[0].node()?.peak_bytes()? / 1_000_000;
            let receiver = nodes[1].node()?.peak_bytes()? / 1_000_000;
            println!("| {label} | {source} MB | {receiver} MB | {seconds:.1} s |");
            Ok(())
        })?;
    }
    Ok(())
}
