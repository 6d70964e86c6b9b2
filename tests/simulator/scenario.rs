//! The experiments that tests run small and `cargo xtask sim` runs large.

use std::time::Duration;

use rand::RngExt;

use super::{Conditions, Fault, Sim};

/// One second.
pub const SECOND: Duration = Duration::from_secs(1);
const JOIN_PAUSE: Duration = Duration::from_millis(10);

/// The three kinds of bad peer, each a third of them.
pub const BAD_PEERS: [(&str, Fault); 3] = [
    ("slow", Fault::Slow(Duration::from_millis(300))),
    ("lossy", Fault::Lossy(0.3)),
    ("garbage", Fault::Garbage(Duration::from_secs(10))),
];

/// Kills four nodes in five at once. Returns, for each of the next 30 seconds, how many of the
/// survivors are in one overlay.
pub fn mass_failure(seed: u64, size: usize) -> Vec<usize> {
    let mut sim = Sim::new(seed, Conditions::default());
    sim.membership.roster = None;
    sim.grow(size, JOIN_PAUSE);
    // Shuffles take this long to fill the passive views of the last to join.
    sim.run(60 * SECOND);
    sim.crash_all((0..size).filter(|number| number % 5 != 0));
    let mut second = || {
        sim.run(SECOND);
        sim.largest_overlay()
    };
    (0..30).map(|_| second()).collect()
}

/// For this many seconds, has one node crash or leave and one join each second.
pub fn churn(sim: &mut Sim, seconds: usize) {
    (0..seconds).for_each(|second| turn_over(sim, second, 0));
}

/// One second of [`churn`], in which the first `spared` nodes stay.
pub(super) fn turn_over(sim: &mut Sim, second: usize, spared: usize) {
    let running = Vec::from_iter(sim.running().map(|(number, _)| number).skip(spared));
    let victim = running[second * 7919 % running.len()];
    if second.is_multiple_of(3) {
        sim.leave(victim)
    } else {
        sim.crash(victim)
    }
    sim.grow(1, SECOND);
}

/// For this many seconds, has the nodes publish at the rate and length of an idle cluster's
/// announcements, which spares each of them a directory.
pub fn announce(sim: &mut Sim, seconds: u32) {
    let (per_second, text) = (dunlin::discovery::Config::default().idle_rate, "a".repeat(330));
    let running = Vec::from_iter(sim.running().map(|(number, _)| number));
    for _ in 0..seconds * per_second {
        let author = running[sim.rng.random_range(..running.len())];
        sim.publish(author, &text);
        sim.run(SECOND / per_second);
    }
}

/// How bad peers stand at the end of a run.
#[derive(Debug)]
pub struct Standing {
    /// The share of the good nodes' active views that each of [`BAD_PEERS`] has.
    pub shares: [f64; 3],
    /// The good nodes' mean number of neighbours.
    pub neighbors: f64,
    /// The share of all nodes that are in one overlay.
    pub connected: f64,
}

/// Runs a cluster in which every fifth node is bad, and averages over its last minute.
pub fn bad_peers(seed: u64, size: usize, scoring: bool, time: Duration) -> Standing {
    const SAMPLES: u32 = 12;
    let kind = |number: usize| (number % 5 == 4).then_some(number / 5 % BAD_PEERS.len());
    let mut sim = Sim::new(seed, Conditions::default());
    sim.membership.roster = None;
    sim.membership.score.take_if(|_| !scoring);
    for number in 0..size {
        sim.grow(1, JOIN_PAUSE);
        kind(number).inspect(|kind| sim.afflict(number, BAD_PEERS[*kind].1));
    }
    sim.run(time - 60 * SECOND);

    let (mut bad, mut places, mut views, mut connected) = ([0.0; 3], 0.0, 0.0, 0.0);
    for _ in 0..SAMPLES {
        sim.run(60 * SECOND / SAMPLES);
        for (_, view) in sim.views().into_iter().filter(|(number, _)| kind(*number).is_none()) {
            view.iter().filter_map(|peer| kind(*peer)).for_each(|kind| bad[kind] += 1.0);
            (places, views) = (places + view.len() as f64, views + 1.0);
        }
        connected += sim.largest_overlay() as f64 / size as f64 / f64::from(SAMPLES);
    }
    Standing { shares: bad.map(|count| count / places), neighbors: places / views, connected }
}
