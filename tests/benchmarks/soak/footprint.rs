//! What the nodes hold over time.

use std::fs;

use anyhow::{Context, Result, ensure};
use dunlin_tests::harness::{Machine, Running};

use crate::report::{Summary, header};

const MEASURES: [&str; 3] = ["MB of memory", "tasks", "open files"];
/// By how much a node's median may rise from the second third of the run to the last.
const MAX_GROWTH: f64 = 1.15;

/// The [`MEASURES`] of each steady node, by the time of the sample and then by node.
#[derive(Default)]
pub(super) struct Footprints(Vec<Vec<[f64; 3]>>);

impl Footprints {
    pub(super) fn sample<'a>(
        &mut self,
        nodes: impl Iterator<Item = (&'a Machine, &'a Running)>,
    ) -> Result<()> {
        let measure = |(machine, node): (&Machine, &Running)| {
            let metrics = machine.run(&["metrics"])?;
            let tasks = metrics.lines().find_map(|line| line.strip_prefix("dunlin_tasks "));
            let files = fs::read_dir(format!("/proc/{}/fd", node.id()))?.count();
            let memory = node.resident_bytes()? as f64 / 1e6;
            Ok([memory, tasks.context("no count of tasks")?.parse()?, files as f64])
        };
        self.0.push(nodes.map(measure).collect::<Result<_>>()?);
        Ok(())
    }

    pub(super) fn report(&self) -> Result<()> {
        ensure!(self.0.len() >= 3, "the run is too short");
        header(&["the median of each steady node", "first third", "second", "last"]);
        for (measure, name) in MEASURES.iter().enumerate() {
            let thirds = [0, 1, 2].map(|third| {
                let medians: Vec<String> =
                    self.medians(measure, third).map(|value| format!("{value:.0}")).collect();
                medians.join(" ")
            });
            println!("| {name} | {} |", thirds.join(" | "));
        }
        Ok(())
    }

    pub(super) fn check(&self) -> Result<()> {
        for (measure, name) in MEASURES.iter().enumerate() {
            for (before, after) in self.medians(measure, 1).zip(self.medians(measure, 2)) {
                ensure!(after <= before * MAX_GROWTH, "{before:.0} {name} grew to {after:.0}");
            }
        }
        Ok(())
    }

    /// Each node's median of one measure, over one third of the run.
    fn medians(&self, measure: usize, third: usize) -> impl Iterator<Item = f64> {
        let samples = &self.0[self.0.len() * third / 3..self.0.len() * (third + 1) / 3];
        (0..samples[0].len())
            .map(move |node| Summary::of(samples.iter().map(|all| all[node][measure])).median)
    }
}
