//! `measure against OLD NEW [NAME…] [--runs N] [--shrink N]`: two builds of Dunlin, side by side.
//!
//! `OLD` and `NEW` are `dunlin` binaries, each with the `measure` of its own build beside it. The
//! workloads are those of the benchmarks with the same names, and `--shrink` divides their sizes
//! for a quick try.

use std::{path::Path, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use dunlin_tests::harness::{Machine, children_cpu_seconds};

use crate::{
    load::{Carrier, Load},
    messages::{self, RATE_LOADS},
    report::{Summary, header},
    transfer::{self, Files},
};

const NAMES: [&str; 3] = ["large", "small", "rate"];
const DEFAULT_RUNS: usize = 5;

struct Comparison<'a> {
    old: &'a str,
    new: &'a str,
    /// How often each build runs each workload.
    runs: usize,
    /// What the size of each workload is divided by.
    shrink: u32,
}

pub(crate) fn run(old: &str, new: &str, args: &[&str]) -> Result<()> {
    let mut comparison = Comparison { old, new, runs: DEFAULT_RUNS, shrink: 1 };
    let mut wanted = Vec::new();
    let mut args = args.iter();
    while let Some(&arg) = args.next() {
        match arg {
            "--runs" => comparison.runs = positive(arg, args.next())? as usize,
            "--shrink" => comparison.shrink = positive(arg, args.next())?,
            name if NAMES.contains(&name) => wanted.push(name),
            _ => bail!("choose from {NAMES:?}"),
        }
    }
    if wanted.is_empty() {
        wanted = NAMES.to_vec();
    }

    for name in wanted {
        println!("\n## {name}\n");
        let of_runs = format!("median of {} (least to most)", comparison.runs);
        header(&[&of_runs, "old", "new", "new to old"]);

        let Files { count, len } = if name == "large" { Files::LARGE } else { Files::SMALL };
        let shrink = comparison.shrink;
        match name {
            "large" => comparison.download(Files { count, len: len / u64::from(shrink) })?,
            "small" => comparison.download(Files { count: count / shrink as usize, len })?,
            _ => comparison.rate()?,
        }
    }
    Ok(())
}

fn positive(flag: &str, value: Option<&&str>) -> Result<u32> {
    let number = value.and_then(|value| value.parse().ok()).filter(|number| *number > 0);
    number.with_context(|| format!("{flag} needs a number above 0"))
}

impl Comparison<'_> {
    fn download(&self, files: Files) -> Result<()> {
        let library = files.library()?;
        let figures = [
            "wall seconds of the download",
            "CPU seconds of the download",
            "CPU seconds of the nodes' start and first scan",
        ];

        self.take_turns(figures.map(String::from), |dunlin| {
            transfer::on_loopback(dunlin, library.path(), |job| {
                let nodes = job.nodes(1)?;
                let start_cpu = cpu_seconds(&nodes)?;
                let commands_before = children_cpu_seconds()?;

                let wall = job.get(&nodes[1..])?;

                let get_command = children_cpu_seconds()? - commands_before;
                Ok([wall, cpu_seconds(&nodes)? - start_cpu + get_command, start_cpu])
            })
        })
    }

    fn rate(&self) -> Result<()> {
        for load in RATE_LOADS {
            let load = Load { seconds: load.seconds.div_ceil(self.shrink), ..load };

            // A run sends for a fixed time, as fast as it can. So a faster build uses no less time,
            // and the cost of a message is what tells the two apart.
            let figures = [
                "messages a second at each receiver (more is better)",
                "CPU microseconds for each of those",
                "wall seconds",
                "CPU seconds",
                "deliveries lost",
            ];
            self.take_turns(figures.map(|figure| format!("{load}: {figure}")), |dunlin| {
                let measure = Path::new(dunlin).with_file_name("measure");
                ensure!(measure.is_file(), "there is no `measure` beside {dunlin}");

                let cpu_before = children_cpu_seconds()?;
                let start = Instant::now();
                let outcome = messages::run_in_lab(&measure, Carrier::Dunlin, load)?;
                let wall = start.elapsed().as_secs_f64();
                let cpu = children_cpu_seconds()? - cpu_before;

                let messages = outcome.rate * f64::from(load.seconds);
                Ok([outcome.rate, cpu * 1e6 / messages, wall, cpu, outcome.lost as f64])
            })?;
        }
        Ok(())
    }

    /// Has the builds take turns at `run`, and prints a row for each figure that it returns.
    fn take_turns<const N: usize>(
        &self,
        labels: [String; N],
        run: impl Fn(&str) -> Result<[f64; N]>,
    ) -> Result<()> {
        let mut old_runs = Vec::new();
        let mut new_runs = Vec::new();
        for round in 0..self.runs {
            // The order alternates, so that neither build always finds the caches warm.
            let mut turns = [(self.old, &mut old_runs), (self.new, &mut new_runs)];
            turns.rotate_left(round % 2);
            for (dunlin, runs) in turns {
                runs.push(run(dunlin).with_context(|| format!("a run of {dunlin} failed"))?);
            }
        }

        for (figure, label) in labels.iter().enumerate() {
            let old = Summary::of(old_runs.iter().map(|run| run[figure]));
            let new = Summary::of(new_runs.iter().map(|run| run[figure]));
            let digits = old.digits();
            let mut ratio = String::new();
            if old.median > 0.0 {
                ratio = format!("{:.2}", new.median / old.median);
            }
            println!("| {label} | {old:.digits$} | {new:.digits$} | {ratio} |");
        }
        Ok(())
    }
}

/// The CPU time that these nodes have used since they started.
fn cpu_seconds(nodes: &[Machine]) -> Result<f64> {
    nodes.iter().map(|machine| machine.node()?.cpu_seconds()).sum()
}
