//! What an experiment is, and the statistics and tables in which it reports.

use std::{fmt, process};

use anyhow::Result;
use dunlin_tests::harness::memory_of;

/// A name to ask for, and a function that prints tables. It is given the `dunlin` binary's path.
pub(crate) type Experiment = (&'static str, fn(&str) -> Result<()>);

/// Starts a table in Markdown.
pub(crate) fn header(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// The bytes that this process holds.
pub(crate) fn resident() -> Result<f64> {
    Ok(memory_of(process::id(), "VmRSS:")? as f64)
}

#[cfg_attr(not(unix), expect(dead_code, reason = "only the experiments on real nodes use it"))]
pub(crate) fn median(values: &[f64]) -> f64 {
    Summary::of(values.iter().copied()).median
}

/// One figure over several runs.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    /// Of an even number of runs, this is the higher of the middle two.
    pub(crate) median: f64,
    pub(crate) least: f64,
    pub(crate) most: f64,
}

impl Summary {
    /// There must be at least one value.
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self { median: values[values.len() / 2], least: values[0], most: values[values.len() - 1] }
    }

    /// How many digits after the point are worth printing.
    pub(crate) fn digits(&self) -> usize {
        if self.median < 100.0 { 2 } else { 0 }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { median, least, most } = self;
        let digits = f.precision().unwrap_or(self.digits());
        write!(f, "{median:.digits$} ({least:.digits$} to {most:.digits$})")
    }
}
