//! One source and many receivers of a download. Times are multiples of the time of one copy.

use anyhow::Result;
use dunlin_tests::simulator::swarm::{self, Report, Source};

use crate::report::header;

pub(super) fn run(_: &str) -> Result<()> {
    let runs =
        [8, 100, 1000].map(|count| (count, swarm::run(1, &[Source::Sound], count, 128 << 20)));

    header(&["receivers", "finished", "half after", "all after", "the source sent", "overhead"]);
    for (count, Report { times, from_sources, overhead, .. }) in runs {
        // A receiver that never finished has no time.
        let [half, all] = [count / 2, count - 1].map(|n| times.get(n).unwrap_or(&f64::INFINITY));
        let finished = times.len();
        let overhead = overhead * 100.0;
        println!(
            "| {count} | {finished} | {half:.2} | {all:.2} | {from_sources:.2} | {overhead:.1}% |"
        );
    }
    Ok(())
}
