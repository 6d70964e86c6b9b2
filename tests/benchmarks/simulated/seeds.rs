//! Many seeds of the random mix of faults, on all cores.

use std::{
    ops::Range,
    panic,
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use anyhow::{Result, anyhow, ensure};
use dunlin_tests::simulator::chaos;

/// `seeds` is a count, or a range such as `7..8`.
pub(crate) fn run(seeds: &str) -> Result<()> {
    let (first, end) = seeds.split_once("..").unwrap_or(("0", seeds));
    let seeds: Range<u64> = first.parse()?..end.parse()?;

    let next = AtomicU64::new(seeds.start);
    let failed = AtomicU64::new(0);
    let work = || {
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if seed >= seeds.end {
                return;
            }

            // A panic fails only its own seed, so that one run lists every seed that fails.
            let outcome = panic::catch_unwind(|| chaos::run(seed));
            if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("seed {seed} panicked"))) {
                println!("{error:#}");
                failed.fetch_add(1, Ordering::Relaxed);
            }
        }
    };
    let cores = thread::available_parallelism()?.get();
    thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(work);
        }
    });

    let failed = failed.into_inner();
    let count = seeds.end.saturating_sub(seeds.start);
    ensure!(failed == 0, "{failed} of {count} seeds failed");
    println!("all {count} seeds hold");
    Ok(())
}
