//! Downloads beside other tools. Each experiment has a lab of its own, and the tools take turns.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dunlin_tests::process::Lab;
use tempfile::TempDir;

use crate::{
    Experiment, header, median,
    tools::{BLOBS, DUNLIN, Job, LIBTORRENT, RSYNC, STREAM, SYNCTHING, Tool, until},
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

/// A library whose one item `x` has these many files of random bytes.
fn library(files: usize, len: u64) -> Result<TempDir> {
    let (library, mut noise) = (TempDir::new()?, blake3::Hasher::new().finalize_xof());
    let x = library.path().join("x");
    fs::create_dir(&x)?;
    fs::write(x.join("version.ini"), "1")?;
    for file in 0..files {
        let mut bytes = io::BufReader::with_capacity(len.min(MIB) as usize, (&mut noise).take(len));
        io::copy(&mut bytes, &mut File::create(x.join(file.to_string()))?)?;
    }
    Ok(library)
}

/// Hosts on links of 50 Mbit/s.
fn shaped(count: u8) -> Result<Lab> {
    let lab = Lab::new(count)?;
    (0..count.into()).try_for_each(|host| lab.shape(host, 50)).map(|()| lab)
}

/// Prints a row for each tool, and returns their medians.
fn compare(job: &Job, tools: &[Tool]) -> Result<Vec<f64>> {
    let mut times = vec![Vec::new(); tools.len()];
    for _ in 0..RUNS {
        for ((name, run), times) in tools.iter().zip(&mut times) {
            times.push(run(job).context(*name)?);
        }
    }
    let medians = Vec::from_iter(times.iter().cloned().map(median));
    header(&["tool", "median", "each run", "Dunlin's ratio to it"]);
    for (((name, _), times), time) in tools.iter().zip(times).zip(&medians) {
        println!("| {name} | {time:.2} s | {times:.2?} | {:.2} |", medians[0] / time);
    }
    Ok(medians)
}

fn room(dunlin: &str) -> Result<()> {
    let (lab, library) = (shaped(9)?, library(1, 128 * MIB)?);
    let job = Job { dunlin, library: library.path(), hosts: &Vec::from_iter(&lab.hosts) };
    let copy = (128 * MIB * 8) as f64 / 50e6;
    let copies =
        Vec::from_iter(compare(&job, &[DUNLIN, LIBTORRENT])?.iter().map(|time| time / copy));
    println!("\nThat is {copies:.2?} times the {copy:.1} s of one copy.");
    Ok(())
}

/// Messages from the source to a receiver, before the room's download and during it.
fn busy(dunlin: &str) -> Result<()> {
    let (lab, library) = (shaped(9)?, library(1, 128 * MIB)?);
    let job = Job { dunlin, library: library.path(), hosts: &Vec::from_iter(&lab.hosts) };
    let nodes = job.nodes(1)?;
    let subscriber = nodes[8].subscribe(&["t"])?;
    let row = |label: &str, count: usize| {
        let mut delays = Vec::new();
        for _ in 0..count {
            thread::sleep(Duration::from_millis(100));
            let (before, start) = (subscriber.output_len()?, Instant::now());
            nodes[0].run(&["pub", "t", "hello"])?;
            until(1, || Ok(subscriber.output_len()? > before))?;
            delays.push(start.elapsed().as_secs_f64() * 1e3);
        }
        let most = delays.iter().copied().fold(0.0, f64::max);
        println!("| {label} | {:.0} ms | {most:.0} ms |", median(delays));
        anyhow::Ok(())
    };
    header(&["from the start of `pub` until `sub` prints", "median", "most"]);
    row("idle links", 20)?;
    let gets = Vec::from_iter(nodes[1..].iter().map(|node| node.spawn(&["get", "x"])));
    row("full links", 80)?;
    gets.into_iter().try_for_each(|get| get?.finish()?.ok().map(drop))?;
    let logs: String = nodes.iter().map(|node| node.node()?.log()).collect::<Result<_>>()?;
    println!("\nMembers were called dead {} times.", logs.matches("is now dead").count());
    Ok(())
}

fn sources(dunlin: &str) -> Result<()> {
    let (lab, library) = (shaped(5)?, library(1, 128 * MIB)?);
    lab.shape(4, 200)?;
    let [one, four] = [1, 4].map(|sources| {
        let job = Job {
            dunlin,
            library: library.path(),
            hosts: &Vec::from_iter(&lab.hosts[4 - sources..]),
        };
        job.get(&job.nodes(sources)?[sources..])
    });
    let (one, four) = (one?, four?);
    header(&["from one source", "from four", "speed-up"]);
    println!("| {one:.1} s | {four:.1} s | {:.2} |", one / four);
    Ok(())
}

fn on_loopback<T>(dunlin: &str, library: &Path, work: impl FnOnce(&Job) -> Result<T>) -> Result<T> {
    let lab = Lab::new(1)?;
    work(&Job { dunlin, library, hosts: &[&lab.hosts[0]; 2] })
}

fn large(dunlin: &str) -> Result<()> {
    let tools = [DUNLIN, STREAM, RSYNC, LIBTORRENT, SYNCTHING, BLOBS];
    on_loopback(dunlin, library(1, 1 << 30)?.path(), |job| compare(job, &tools).map(drop))
}

fn small(dunlin: &str) -> Result<()> {
    let tools = [DUNLIN, RSYNC, LIBTORRENT, SYNCTHING, BLOBS];
    on_loopback(dunlin, library(10_000, 4096)?.path(), |job| compare(job, &tools).map(drop))
}

fn update(dunlin: &str) -> Result<()> {
    const SIZE: u64 = 400 * MIB;
    let (lab, library) = (Lab::new(2)?, library(4, SIZE / 4)?);
    let job = Job { dunlin, library: library.path(), hosts: &Vec::from_iter(&lab.hosts) };
    let (nodes, x) = (job.nodes(1)?, library.path().join("x"));
    job.get(&nodes[1..])?;

    fs::write(x.join("0"), [&b"!"[..], &fs::read(x.join("0"))?].concat())?;
    let mut edited = fs::read(x.join("1"))?;
    edited.splice(
        edited.len() / 2..edited.len() / 2,
        dunlin_tests::folder::noise(2, SIZE as usize / 100),
    );
    fs::write(x.join("1"), edited)?;
    fs::rename(x.join("2"), x.join("renamed"))?;
    let on_wire = || lab.hosts.iter().map(|host| host.bytes_sent()).sum::<Result<u64>>();
    let before = on_wire()?;
    nodes[0].run(&["share", &x.to_string_lossy(), "--version", "2"])?;
    let (seconds, bytes) = (job.get(&nodes[1..])?, (on_wire()? - before) as f64);
    header(&["on the wire, both ways", "of the item", "time"]);
    println!("| {:.1} MB | {:.2}% | {seconds:.1} s |", bytes / 1e6, bytes * 100.0 / SIZE as f64);
    Ok(())
}

fn footprint(dunlin: &str) -> Result<()> {
    header(&["the most memory, for", "the source", "the receiver", "time"]);
    for (label, files, len) in
        [("a file of 10 GiB", 1, 10 << 30), ("200,000 files of 4 KiB", 200_000, 4096)]
    {
        on_loopback(dunlin, library(files, len)?.path(), |job| {
            let nodes = job.nodes(1)?;
            let seconds = job.get(&nodes[1..])?;
            let [source, receiver] =
                [0, 1].map(|n| anyhow::Ok(nodes[n].node()?.peak_bytes()? / 1_000_000));
            println!("| {label} | {} MB | {} MB | {seconds:.1} s |", source?, receiver?);
            Ok(())
        })?;
    }
    Ok(())
}
