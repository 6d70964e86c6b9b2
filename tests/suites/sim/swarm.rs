//! Downloads by many at once. Times are virtual, and multiples of what one copy takes.

use dunlin_tests::simulator::swarm::{self, Report, Source};

const BYTES: usize = 64 << 20;

fn run(sources: &[Source], receivers: usize) -> Report {
    let report = swarm::run(1, sources, receivers, BYTES);
    assert_eq!(report.times.len(), receivers, "{report:?}");
    report
}

#[test]
fn sixty_receivers_take_less_than_two_copies_time() {
    let report = run(&[Source::Sound], 60);
    assert!(report.times[59] < 2.0 && report.overhead < 0.05, "{report:?}");
}

#[test]
fn all_finish_though_the_source_leaves_as_soon_as_each_chunk_is_somewhere() {
    let report = run(&[Source::Leaving], 30);
    assert!(report.left.unwrap() < report.times[0] && report.from_sources < 1.3, "{report:?}");
}

#[test]
fn a_source_that_lies_or_crawls_costs_little_time() {
    let alone = run(&[Source::Sound], 8).times[7];
    for bad in [Source::Lying, Source::Crawling] {
        let report = run(&[Source::Sound, bad], 8);
        assert!(report.times[7] < alone * 1.2, "{bad:?}, against {alone}: {report:?}");
    }
}
