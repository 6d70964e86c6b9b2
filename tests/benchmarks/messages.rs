//! The broadcast beside iroh-gossip. Each run is a process in a lab of its own, and they take turns.

use std::{
    env,
    io::{BufWriter, Write},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use dunlin_tests::process::{Lab, Machine, Running};
use rustix::process::Signal;

use crate::{
    Experiment, header,
    load::{Carrier, Load, Outcome},
    topics,
};

pub(crate) const EXPERIMENTS: &[Experiment] =
    &[("rate", rate), ("delay", delay), ("memory", memory), ("topics", topics::run)];

const CARRIERS: [Carrier; 3] = [Carrier::Dunlin, Carrier::Gossip, Carrier::PatientGossip];
const COLUMNS: [&str; 4] = ["Dunlin", "iroh-gossip", "patient", "ratio to the better"];
const RUNS: usize = 5;

/// For each carrier, its runs.
fn compare(load: Load) -> Result<[Vec<Outcome>; 3]> {
    let (program, mut outcomes) = (env::current_exe()?, <[Vec<_>; 3]>::default());
    for _ in 0..RUNS {
        for (carrier, outcomes) in CARRIERS.iter().zip(&mut outcomes) {
            let (lab, order) = (Lab::new(1)?, serde_json::to_string(&(carrier, load))?);
            let command = lab.hosts[0].command(&[&program.to_string_lossy(), "load", &order]);
            outcomes.push(serde_json::from_str(&Running::spawn(command, &[])?.finish()?.ok()?)?);
        }
    }
    Ok(outcomes)
}

/// Prints the median, the least and the most, and the ratio of Dunlin's median to the `better`.
fn row(
    label: &str,
    runs: &[Vec<Outcome>; 3],
    of: fn(&Outcome) -> f64,
    better: fn(f64, f64) -> f64,
) {
    let sorted = runs.each_ref().map(|runs| {
        let mut values = Vec::from_iter(runs.iter().map(of));
        values.sort_by(f64::total_cmp);
        [values[RUNS / 2], values[0], values[RUNS - 1]]
    });
    let digits = if sorted[0][0] < 100.0 { 2 } else { 0 };
    let cells = sorted
        .map(|[median, min, max]| format!("{median:.digits$} ({min:.digits$} to {max:.digits$})"));
    let ratio = sorted[0][0] / better(sorted[1][0], sorted[2][0]);
    println!("| {label} | {} | {ratio:.2} |", cells.join(" | "));
}

fn losses(runs: &[Vec<Outcome>; 3]) {
    let lossy = |runs: &Vec<Outcome>| runs.iter().filter(|run| run.lost > 0).count().to_string();
    println!("| runs that lost messages | {} | |", runs.each_ref().map(lossy).join(" | "));
}

fn rate(_: &str) -> Result<()> {
    header(&[&["messages a second at each receiver"][..], &COLUMNS].concat());
    for (senders, bytes) in [(1, 256), (8, 256), (1, 64 << 10)] {
        let runs = compare(Load { senders, bytes, rate: None, seconds: 5 })?;
        row(&format!("{senders} sending {bytes} bytes"), &runs, |run| run.rate, f64::max);
        losses(&runs);
    }
    Ok(())
}

fn delay(_: &str) -> Result<()> {
    let runs = compare(Load { senders: 1, bytes: 256, rate: Some(200), seconds: 10 })?;
    header(&[&["delay in ms at 200 messages a second"][..], &COLUMNS].concat());
    row("median", &runs, |run| run.delays[0], f64::min);
    row("99th percentile", &runs, |run| run.delays[1], f64::min);
    losses(&runs);
    Ok(())
}

/// Three `dunlin` processes: one publishes, one has a subscriber that reads, and one a frozen one.
fn memory(dunlin: &str) -> Result<()> {
    const STEP: usize = 1_000_000;
    const STEPS: usize = 10;
    let machines = Machine::cluster(dunlin, &["author", "reader", "idler"])?;
    let mut reader = machines[1].command(&["sub", "t", "--count", &(STEP * STEPS).to_string()]);
    let mut reader = reader.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut subscribed = [0; "subscribed\n".len()];
    std::io::Read::read_exact(reader.stderr.as_mut().context("no pipe")?, &mut subscribed)?;
    let idler = machines[2].subscribe(&["t"])?;
    idler.signal(Signal::STOP)?;

    header(&["MB held after", "the author", "with a reader", "with a subscriber that never reads"]);
    for step in 1..=STEPS {
        let mut publisher = machines[0].command(&["pub", "t"]).stdin(Stdio::piped()).spawn()?;
        let mut input = BufWriter::new(publisher.stdin.take().context("no pipe")?);
        (0..STEP).try_for_each(|number| writeln!(input, "{number:256}"))?;
        drop(input.into_inner()?);
        ensure!(publisher.wait()?.success(), "`pub` failed");
        let size =
            |machine: &Machine| Ok((machine.node()?.resident_bytes()? / 1_000_000).to_string());
        let sizes: Vec<_> = machines.iter().map(size).collect::<Result<_>>()?;
        println!("| {step} million | {} |", sizes.join(" | "));
    }
    let ended =
        dunlin_tests::process::eventually(|| reader.try_wait()?.context("some are missing"));
    drop(machines);
    ensure!(reader.wait()?.success() && ended.is_ok(), "the reader did not get every message");
    println!("\nThe reader got every message.");
    Ok(())
}
