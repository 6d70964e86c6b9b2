//! The experiments on membership, which tests run small and `cargo xtask sim` runs large.

use std::time::Duration;

use rand::RngExt;

use super::{Conditions, Fault, Sim};

/// One second.
pub const SECOND: Duration = Duration::from_secs(1);
const JOIN_PAUSE: Duration = Duration::from_millis(10);
/// Multiples of this prime, modulo a count, pick nodes all over the cluster without a generator.
pub(super) const STRIDE: usize = 7919;
/// The size of an announcement in bytes.
const ANNOUNCEMENT_LEN: usize = 330;

/// The three kinds of bad peer. A third of the bad peers is of each kind.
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

    let mut overlay_sizes = Vec::new();
    for _ in 0..30 {
        sim.run(SECOND);
        overlay_sizes.push(sim.largest_overlay());
    }
    overlay_sizes
}

/// For this many seconds, has one node crash or leave and one join each second.
pub fn churn(sim: &mut Sim, seconds: usize) {
    for second in 0..seconds {
        replace_one_node(sim, second, 0);
    }
}

/// Runs one second of [`churn`]. The first `spared` nodes are never the one that goes.
pub(super) fn replace_one_node(sim: &mut Sim, second: usize, spared: usize) {
    let candidates: Vec<usize> = sim.running().map(|(number, _)| number).skip(spared).collect();
    let victim = candidates[second * STRIDE % candidates.len()];
    if second.is_multiple_of(3) {
        sim.leave(victim);
    } else {
        sim.crash(victim);
    }
    sim.grow(1, SECOND);
}

/// For this many seconds, has the nodes publish at the rate and length of an idle cluster's
/// announcements. That gives the same traffic as real announcers, without the memory for a
/// directory in each node.
pub fn announce(sim: &mut Sim, seconds: u32) {
    let per_second = dunlin::discovery::Config::default().idle_rate;
    let text = "a".repeat(ANNOUNCEMENT_LEN);
    let running: Vec<usize> = sim.running().map(|(number, _)| number).collect();

    for _ in 0..seconds * per_second {
        let author = running[sim.rng.random_range(..running.len())];
        sim.publish(author, &text);
        sim.run(SECOND / per_second);
    }
}

/// What the overlay looks like at the end of a run with bad peers.
#[derive(Debug)]
pub struct OverlayQuality {
    /// The share of the good nodes' active views that each of [`BAD_PEERS`] has.
    pub shares: [f64; 3],
    /// The good nodes' mean number of neighbours.
    pub neighbors: f64,
    /// The share of all nodes that are in one overlay.
    pub connected: f64,
}

/// Runs a cluster in which every fifth node is bad, and averages over its last minute.
pub fn bad_peers(seed: u64, size: usize, scoring: bool, time: Duration) -> OverlayQuality {
    const SAMPLED_TIME: Duration = Duration::from_secs(60);
    const SAMPLES: u32 = 12;

    let mut sim = Sim::new(seed, Conditions::default());
    sim.membership.roster = None;
    if !scoring {
        sim.membership.score = None;
    }
    for number in 0..size {
        sim.grow(1, JOIN_PAUSE);
        if let Some(kind) = bad_kind(number) {
            let (_name, fault) = BAD_PEERS[kind];
            sim.afflict(number, fault);
        }
    }
    sim.run(time - SAMPLED_TIME);

    // These are sums over the good nodes' views, in all samples.
    let mut views = 0.0;
    let mut neighbors = 0.0;
    let mut bad_neighbors = [0.0; BAD_PEERS.len()];
    let mut connected = 0.0;
    for _ in 0..SAMPLES {
        sim.run(SAMPLED_TIME / SAMPLES);
        for (number, view) in sim.views() {
            if bad_kind(number).is_some() {
                continue;
            }
            views += 1.0;
            neighbors += view.len() as f64;
            for kind in view.into_iter().filter_map(bad_kind) {
                bad_neighbors[kind] += 1.0;
            }
        }
        connected += sim.largest_overlay() as f64 / size as f64 / f64::from(SAMPLES);
    }

    OverlayQuality {
        shares: bad_neighbors.map(|count| count / neighbors),
        neighbors: neighbors / views,
        connected,
    }
}

/// Whether a node is one of the fifth that is bad, in the experiments that have bad peers.
pub(super) fn is_bad(number: usize) -> bool {
    number % 5 == 4
}

/// A bad node's index in [`BAD_PEERS`], or `None` for a good node.
fn bad_kind(number: usize) -> Option<usize> {
    if is_bad(number) { Some(number / 5 % BAD_PEERS.len()) } else { None }
}
