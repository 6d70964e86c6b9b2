//! Many seeds of the random mix of faults, on all cores.

use std::{
    panic,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use anyhow::{Result, anyhow, ensure};
use dunlin_tests::sim::chaos;

/// `seeds` is a count, or a range such as `7..8`.
pub(crate) fn run(seeds: &str) -> Result<()> {
    let (first, end) = seeds.split_once("..").unwrap_or(("0", seeds));
    let (first, end): (u64, u64) = (first.parse()?, end.parse()?);
    let (next, failed) = (AtomicU64::new(first), AtomicU64::new(0));
    let work = || {
        let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < end);
        for seed in std::iter::from_fn(take) {
            let outcome = panic::catch_unwind(|| chaos::run(seed));
            if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("seed {seed} panicked"))) {
                println!("{error:#}");
                failed.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    let cores = thread::available_parallelism()?.get();
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    let (failed, count) = (failed.into_inner(), end.saturating_sub(first));
    ensure!(failed == 0, "{failed} of {count} seeds failed");
    println!("all {count} seeds hold");
    Ok(())
}
