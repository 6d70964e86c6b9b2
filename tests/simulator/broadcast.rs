//! The experiments on the broadcast, which tests run small and `cargo xtask sim` runs large.

use std::{mem, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Conditions, Fault, Sim, Tally,
    scenario::{self, SECOND, STRIDE, is_bad},
};

/// The shortest and the longest one-way delay in milliseconds. They are the defaults of
/// iroh-gossip's simulator.
pub const LATENCY_MS: [u64; 2] = [10, 100];
/// How long an experiment waits for deliveries before it counts them as missed.
const DELIVERY_WAIT: Duration = Duration::from_secs(30);

/// Who publishes in each round.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Senders {
    /// The same node every time.
    One,
    /// This many at once, drawn anew for each round.
    Random(usize),
}

impl Senders {
    /// The senders of each round. They are drawn apart from any simulation, so that iroh-gossip can
    /// be given the same ones.
    pub fn draw(self, seed: u64, size: usize, rounds: usize) -> Vec<Vec<usize>> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let one = rng.random_range(..size);

        let mut senders = Vec::new();
        for _ in 0..rounds {
            senders.push(match self {
                Self::One => vec![one],
                Self::Random(count) => rand::seq::index::sample(&mut rng, size, count).into_vec(),
            });
        }
        senders
    }
}

/// How messages spread, as means over some rounds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Spread {
    /// Plumtree's relative message redundancy: the payloads sent for each one delivered, less one.
    pub redundancy: f64,
    /// The time until the last delivery.
    pub last_delivery: Duration,
    /// The hops of the longest path.
    pub hops: f64,
    /// How many deliveries had not happened after 30 s, in all the rounds together.
    pub missed: usize,
}

/// A cluster whose overlay has settled. It keeps no member list, and nothing has been published.
pub fn settled(seed: u64, size: usize, loss: f64, scoring: bool) -> Sim {
    let [min, max] = LATENCY_MS.map(Duration::from_millis);
    let mut sim = Sim::new(seed, Conditions { latency: min..=max, loss, ..Conditions::default() });
    sim.membership.roster = None;
    if !scoring {
        sim.membership.score = None;
    }

    sim.grow(size, SECOND / 100);
    sim.run(30 * SECOND);
    sim
}

/// Has the senders of each round publish, as soon as all nodes have the round before.
pub fn rounds(sim: &mut Sim, rounds: &[Vec<usize>]) -> Spread {
    let count = rounds.len() as u32;
    let mut spread = Spread::default();
    for (round, senders) in rounds.iter().enumerate() {
        let expected = senders.len() * (sim.running().count() - 1);
        for sender in senders {
            sim.publish(*sender, &format!("{round} of {sender}"));
        }
        wait_for_deliveries(sim, expected);

        let tally = mem::take(&mut sim.tally);
        let delivered = tally.deliveries.len();
        let last_delivery = match tally.deliveries.last() {
            Some((_, delay)) => *delay,
            None => DELIVERY_WAIT,
        };
        spread.redundancy += (tally.payloads as f64 / delivered as f64 - 1.0) / f64::from(count);
        spread.last_delivery += last_delivery / count;
        spread.hops += f64::from(tally.max_hops) / f64::from(count);
        spread.missed += expected.saturating_sub(delivered);
    }
    spread
}

fn wait_for_deliveries(sim: &mut Sim, expected: usize) {
    let deadline = sim.now() + DELIVERY_WAIT;
    while sim.tally.deliveries.len() < expected && sim.now() < deadline {
        sim.run(Duration::from_millis(1));
    }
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

/// Measures what the nodes that stay up receive, under 5% loss and churn.
///
/// Each second, one node crashes or leaves and one joins. Two nodes publish each second: node 0, and
/// one of the next nine in turn.
pub fn under_churn(seed: u64, size: usize, seconds: usize) -> Completeness {
    // The authors are spared, since one that crashes may take its last message with it.
    const AUTHORS: usize = 10;

    let mut sim = settled(seed, size, 0.05, true);
    let mut published = Vec::new();
    for second in 0..seconds {
        for author in [0, 1 + second % (AUTHORS - 1)] {
            published.push(publish_numbered(&mut sim, author, second));
        }
        scenario::replace_one_node(&mut sim, second, AUTHORS);
    }
    sim.run(DELIVERY_WAIT);

    // The nodes that joined later have higher numbers, and cannot have the earlier messages.
    completeness(&sim, published, |number| number < size)
}

/// Measures what the good nodes receive, when every fifth node has one of `faults` in turn.
///
/// Two good nodes publish each second: node 0, and one that changes. The delays are those of the
/// second half of the run, when scoring has had time to act.
pub fn among_bad_peers(
    seed: u64,
    size: usize,
    faults: &[Fault],
    scoring: bool,
    seconds: usize,
) -> Completeness {
    let mut sim = settled(seed, size, 0.0, scoring);
    let bad_nodes = (0..size).filter(|number| is_bad(*number));
    for (number, fault) in bad_nodes.zip(faults.iter().cycle()) {
        sim.afflict(number, *fault);
    }

    let mut published = Vec::new();
    for second in 0..seconds {
        if second == seconds / 2 {
            sim.tally = Tally::default();
        }
        // The second node of any group of five is good, and is not node 0.
        let group = second * STRIDE % (size / 5);
        for author in [0, group * 5 + 1] {
            published.push(publish_numbered(&mut sim, author, second));
        }
        sim.run(SECOND);
    }
    sim.run(DELIVERY_WAIT);

    completeness(&sim, published, |number| !is_bad(number))
}

/// Has `author` publish a text that names it and the second, and returns that text.
fn publish_numbered(sim: &mut Sim, author: usize, second: usize) -> String {
    let text = format!("{author}:{second:05}");
    sim.publish(author, &text);
    text
}

fn completeness(
    sim: &Sim,
    published: Vec<String>,
    is_watched: impl Fn(usize) -> bool,
) -> Completeness {
    let expected = grouped_by_author(published);
    let mut nodes = 0;
    let mut complete = 0;
    for (_, node) in sim.running().filter(|(number, _)| is_watched(*number)) {
        nodes += 1;
        if grouped_by_author(node.texts()) == expected {
            complete += 1;
        }
    }

    let deliveries = sim.tally.deliveries.iter().filter(|(number, _)| is_watched(*number));
    let mut delays: Vec<Duration> = deliveries.map(|(_, delay)| *delay).collect();
    delays.sort_unstable();
    let percentile = |percent: usize| delays[delays.len() * percent / 100];

    Completeness { nodes, complete, delays: [percentile(50), percentile(99)] }
}

/// Only the order among one author's messages is promised. This sort is stable, so it keeps that
/// order and removes any difference in how the authors were interleaved.
fn grouped_by_author(mut texts: Vec<String>) -> Vec<String> {
    texts.sort_by_cached_key(|text| text.split(':').next().map(str::to_owned));
    texts
}
