//! The experiments on the broadcast, which tests run small and `cargo xtask sim` runs large.

use std::{mem, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Conditions, Fault, Sim,
    scenario::{self, SECOND},
};

/// The one-way delays in milliseconds. They are the defaults of iroh-gossip's simulator.
pub const LATENCY_MS: [u64; 2] = [10, 100];

/// Who publishes in each round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Senders {
    /// The same node every time.
    One,
    /// This many at once, drawn anew for each round.
    Random(usize),
}

impl Senders {
    /// The senders of each round, the same for any product.
    pub fn draw(self, seed: u64, size: usize, rounds: usize) -> Vec<Vec<usize>> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let one = rng.random_range(..size);
        let mut round = || match self {
            Self::One => vec![one],
            Self::Random(count) => rand::seq::index::sample(&mut rng, size, count).into_vec(),
        };
        (0..rounds).map(|_| round()).collect()
    }
}

/// The means over some rounds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Spread {
    /// The payloads sent for each one delivered, less one.
    pub redundancy: f64,
    /// The time until the last delivery.
    pub last_delivery: Duration,
    /// The hops of the longest path.
    pub hops: f64,
    /// How many deliveries had not happened after 30 s, in all the rounds together.
    pub missed: usize,
}

/// A cluster without the member list that has settled, and in which nothing has been published.
pub fn settled(seed: u64, size: usize, loss: f64, scoring: bool) -> Sim {
    let [min, max] = LATENCY_MS.map(Duration::from_millis);
    let mut sim = Sim::new(seed, Conditions { latency: min..=max, loss, ..Conditions::default() });
    sim.membership.roster = None;
    sim.membership.score.take_if(|_| !scoring);
    sim.grow(size, SECOND / 100);
    sim.run(30 * SECOND);
    sim
}

/// Starts each round as soon as all nodes have the one before.
pub fn rounds(sim: &mut Sim, rounds: &[Vec<usize>]) -> Spread {
    let (mut spread, count) = (Spread::default(), rounds.len() as u32);
    for (round, senders) in rounds.iter().enumerate() {
        let expected = senders.len() * (sim.running().count() - 1);
        senders.iter().for_each(|sender| sim.publish(*sender, &format!("{round} of {sender}")));
        for _ in 0..30_000 {
            if sim.tally.deliveries.len() < expected {
                sim.run(Duration::from_millis(1));
            }
        }
        let tally = mem::take(&mut sim.tally);
        let delivered = tally.deliveries.len();
        spread.redundancy += (tally.payloads as f64 / delivered as f64 - 1.0) / f64::from(count);
        spread.last_delivery += tally.deliveries.last().map_or(30 * SECOND, |last| last.1) / count;
        spread.hops += f64::from(tally.max_hops) / f64::from(count);
        spread.missed += expected.saturating_sub(delivered);
    }
    spread
}

/// What some nodes got of a stream of messages.
#[derive(Debug, Clone, Copy)]
pub struct Completeness {
    /// How many nodes were watched.
    pub nodes: usize,
    /// How many of them got every message, once and in its author's order, and no gap.
    pub complete: usize,
    /// The median and the 99th percentile of their delays.
    pub delays: [Duration; 2],
}

/// Under 5% loss, one node crashes or leaves and one joins each second. Meanwhile one node publishes
/// every second, and so does another that is drawn anew each time. Watches those that stay up.
pub fn under_churn(seed: u64, size: usize, seconds: usize) -> Completeness {
    let mut sim = settled(seed, size, 0.05, true);
    // The first ten are spared, since an author that crashes may take its last message with it.
    let spared = 10;
    let mut texts = Vec::new();
    for second in 0..seconds {
        texts.extend([0, 1 + second % (spared - 1)].map(|author| say(&mut sim, author, second)));
        scenario::turn_over(&mut sim, second, spared);
    }
    sim.run(30 * SECOND);
    completeness(&sim, texts, |number| number < size)
}

/// Gives every fifth node one of `faults` in turn. Then two good nodes publish each second, as in
/// [`under_churn`]. Watches the good nodes, and takes the delays of the second half.
pub fn among_bad_peers(
    seed: u64,
    size: usize,
    faults: &[Fault],
    scoring: bool,
    seconds: usize,
) -> Completeness {
    let mut sim = settled(seed, size, 0.0, scoring);
    for (bad, fault) in (4..size).step_by(5).zip(faults.iter().cycle()) {
        sim.afflict(bad, *fault);
    }
    let mut texts = Vec::new();
    for second in 0..seconds {
        if second == seconds / 2 {
            mem::take(&mut sim.tally);
        }
        let drawn = second * 7919 % (size / 5) * 5 + 1;
        texts.extend([0, drawn].map(|author| say(&mut sim, author, second)));
        sim.run(SECOND);
    }
    sim.run(30 * SECOND);
    completeness(&sim, texts, |number| number % 5 != 4)
}

fn say(sim: &mut Sim, author: usize, second: usize) -> String {
    let text = format!("{author}:{second:05}");
    sim.publish(author, &text);
    text
}

fn completeness(
    sim: &Sim,
    mut texts: Vec<String>,
    is_watched: impl Fn(usize) -> bool,
) -> Completeness {
    let by_author = |texts: &mut Vec<String>| {
        texts.sort_by_cached_key(|text| text.split(':').next().map(str::to_owned));
    };
    by_author(&mut texts);
    let watched = Vec::from_iter(sim.running().filter(|(number, _)| is_watched(*number)));
    let complete = watched.iter().filter(|(_, node)| {
        let mut received = node.texts();
        by_author(&mut received);
        received == texts
    });
    let deliveries = sim.tally.deliveries.iter().filter(|(number, _)| is_watched(*number));
    let mut delays = Vec::from_iter(deliveries.map(|(_, delay)| *delay));
    delays.sort_unstable();
    let delays = [50, 99].map(|percent| delays[delays.len() * percent / 100]);
    Completeness { nodes: watched.len(), complete: complete.count(), delays }
}
