//! The broadcast beside iroh-gossip. Each run is a process in a lab of its own, and they take turns.

use std::{
    env,
    io::{BufWriter, Read, Write},
    path::Path,
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use dunlin_tests::harness::{Lab, Machine, Running, eventually};
use rustix::process::Signal;

use crate::{
    load::{Carrier, Load, Outcome},
    report::{Experiment, Summary, header},
    topics,
};

pub(crate) const EXPERIMENTS: &[Experiment] =
    &[("rate", rate), ("delay", delay), ("memory", memory), ("topics", topics::run)];

const CARRIERS: [Carrier; 3] = [Carrier::Dunlin, Carrier::Gossip, Carrier::PatientGossip];
const COLUMNS: [&str; 4] = ["Dunlin", "iroh-gossip", "patient", "ratio to the better"];
const RUNS: usize = 5;

/// The loads of `rate`, in which each sender sends as fast as it can.
pub(crate) const RATE_LOADS: [Load; 3] = [
    Load { senders: 1, bytes: 256, rate: None, seconds: 5 },
    Load { senders: 8, bytes: 256, rate: None, seconds: 5 },
    Load { senders: 1, bytes: 64 << 10, rate: None, seconds: 5 },
];

/// The runs of each of the [`CARRIERS`].
type Runs = [Vec<Outcome>; 3];

/// Has the program `measure` make one run, in a lab of its own.
pub(crate) fn run_in_lab(measure: &Path, carrier: Carrier, load: Load) -> Result<Outcome> {
    let lab = Lab::new(1)?;
    let order = serde_json::to_string(&(carrier, load))?;
    let command = lab.hosts[0].command(&[&measure.to_string_lossy(), "load", &order]);
    Ok(serde_json::from_str(&Running::spawn(command, &[])?.finish()?.ok()?)?)
}

fn compare(load: Load) -> Result<Runs> {
    let measure = env::current_exe()?;
    let mut runs = Runs::default();
    for _ in 0..RUNS {
        for (carrier, outcomes) in CARRIERS.into_iter().zip(&mut runs) {
            outcomes.push(run_in_lab(&measure, carrier, load)?);
        }
    }
    Ok(runs)
}

/// Prints a figure for each carrier, and the ratio of Dunlin's to the `better` of the other two.
fn row(label: &str, runs: &Runs, figure: fn(&Outcome) -> f64, better: fn(f64, f64) -> f64) {
    let [ours, gossip, patient] = runs.each_ref().map(|runs| Summary::of(runs.iter().map(figure)));
    let digits = ours.digits();
    let ratio = ours.median / better(gossip.median, patient.median);
    println!("| {label} | {ours:.digits$} | {gossip:.digits$} | {patient:.digits$} | {ratio:.2} |");
}

fn losses(runs: &Runs) {
    let lossy = |runs: &Vec<Outcome>| runs.iter().filter(|run| run.lost > 0).count().to_string();
    println!("| runs that lost messages | {} | |", runs.each_ref().map(lossy).join(" | "));
}

fn rate(_: &str) -> Result<()> {
    header(&[&["messages a second at each receiver"][..], &COLUMNS].concat());
    for load in RATE_LOADS {
        let runs = compare(load)?;
        row(&load.to_string(), &runs, |run| run.rate, f64::max);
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

    // The harness would write the reader's output to a file, and that is gigabytes.
    let mut reader = machines[1].command(&["sub", "t", "--count", &(STEP * STEPS).to_string()]);
    let mut reader = reader.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut subscribed = [0; "subscribed\n".len()];
    reader.stderr.as_mut().context("no pipe")?.read_exact(&mut subscribed)?;

    let idler = machines[2].subscribe(&["t"])?;
    idler.signal(Signal::STOP)?;

    header(&["MB held after", "the author", "with a reader", "with a subscriber that never reads"]);
    for step in 1..=STEPS {
        let mut publisher = machines[0].command(&["pub", "t"]).stdin(Stdio::piped()).spawn()?;
        let mut input = BufWriter::new(publisher.stdin.take().context("no pipe")?);
        for number in 0..STEP {
            writeln!(input, "{number:256}")?;
        }
        drop(input.into_inner()?);
        ensure!(publisher.wait()?.success(), "`pub` failed");

        let size =
            |machine: &Machine| Ok((machine.node()?.resident_bytes()? / 1_000_000).to_string());
        let sizes: Vec<_> = machines.iter().map(size).collect::<Result<_>>()?;
        println!("| {step} million | {} |", sizes.join(" | "));
    }

    // The reader ends at its count. If it has not, stopping its node ends it.
    let ended = eventually(|| reader.try_wait()?.context("some are missing"));
    drop(machines);
    ensure!(reader.wait()?.success() && ended.is_ok(), "the reader did not get every message");
    println!("\nThe reader got every message.");
    Ok(())
}
