//! Every message once and in order, or counted as missing, whatever happens to the nodes.

use std::{collections::BTreeMap, ops::Range};

use anyhow::{Result, ensure};
use dunlin_tests::harness::{Machine, Running, eventually};
use rustix::process::Signal;
use serde_json::Value;

use crate::{DUNLIN, cluster};

/// How many of the first machines publish.
const AUTHORS: usize = 3;

/// A subscriber on every machine, and what the authors have published since.
pub(crate) struct Audit<'a> {
    machines: &'a [Machine],
    subscribers: Vec<Running>,
    published: u64,
}

impl<'a> Audit<'a> {
    pub(crate) fn new(machines: &'a [Machine]) -> Self {
        let subscribers = machines.iter().map(|m| m.subscribe(&["t", "--json"]).unwrap()).collect();
        Self { machines, subscribers, published: 0 }
    }

    /// The authors all publish this many at once, each a kilobyte that ends in its number.
    pub(crate) fn publish(&mut self, count: u64) {
        let lines = numbered(self.published..self.published + count, 1000);
        let publish = |m: &Machine| Running::spawn(m.command(&["pub", "t"]), lines.as_bytes());
        for publisher in Vec::from_iter(self.machines[..AUTHORS].iter().map(publish)) {
            publisher.unwrap().finish().unwrap().ok().unwrap();
        }
        self.published += count;
    }

    /// Waits until these subscribers have accounted for everything. Returns how many each missed.
    pub(crate) fn missed(&self, subscribers: Range<usize>) -> Vec<u64> {
        let missed = |subscriber| account(subscriber, &[self.published; AUTHORS]);
        self.subscribers[subscribers].iter().map(missed).collect()
    }
}

fn numbered(numbers: Range<u64>, width: usize) -> String {
    numbers.map(|number| format!("{number:width$}\n")).collect()
}

/// Waits until each author's messages and gaps add up to its count, and checks that every message is
/// just where its number says. Returns the sum of the gaps.
fn account(subscriber: &Running, counts: &[u64]) -> u64 {
    let attempt = || -> Result<u64> {
        let mut next = BTreeMap::<String, u64>::new();
        let mut missed = 0;
        for line in subscriber.output()?.lines() {
            let line: Value = serde_json::from_str(line)?;
            let next = next.entry(line["from"].to_string()).or_default();
            let gap = line["gap"].as_u64();
            if gap.is_none() {
                assert_eq!(line["text"].as_str().unwrap().trim(), next.to_string());
            }
            (*next, missed) = (*next + gap.unwrap_or(1), missed + gap.unwrap_or(0));
        }
        ensure!(next.values().eq(counts), "{next:?} of {counts:?}");
        Ok(missed)
    };
    eventually(attempt).unwrap()
}

/// Returns how many messages the frozen node missed.
fn freeze_one_of_four(flags: &[&str]) -> u64 {
    let machines = Machine::cluster_with(DUNLIN, &["a", "b", "c", "d"], flags).unwrap();
    let mut audit = Audit::new(&machines);
    audit.publish(100);
    assert_eq!(audit.missed(0..4), [0; 4]);

    machines[3].node().unwrap().signal(Signal::STOP).unwrap();
    audit.publish(100);
    machines[..3].iter().for_each(|machine| machine.wait_for_members(3).unwrap());
    // In steps, so that the others never have more on the way than a small retention holds.
    for _ in 0..4 {
        audit.publish(200);
        assert_eq!(audit.missed(0..3), [0; 3]);
    }
    machines[3].node().unwrap().signal(Signal::CONT).unwrap();
    let missed = audit.missed(3..4)[0];

    audit.publish(100);
    assert_eq!(audit.missed(0..4), [0, 0, 0, missed]);
    missed
}

#[test]
fn a_node_that_was_frozen_until_thought_dead_gets_everything() {
    assert_eq!(freeze_one_of_four(&[]), 0);
}

#[test]
fn with_a_small_retention_its_gaps_count_exactly_what_is_gone() {
    let missed = freeze_one_of_four(&["--retention-mib", "1"]);
    // The 300 from just after the freeze may wait in its socket. Each neighbour keeps about 1,000,
    // but not the same ones of the last two steps' 1,200.
    assert!((1200..2700).contains(&missed), "it missed {missed} of 2700");
}

#[test]
fn a_burst_to_a_reader_that_is_slow_is_accounted_for() {
    let [a, b] = cluster();
    let subscriber = b.subscribe(&["t", "--json"]).unwrap();
    subscriber.signal(Signal::STOP).unwrap();
    let publisher = Running::spawn(a.command(&["pub", "t"]), numbered(0..100_000, 1).as_bytes());
    publisher.unwrap().finish().unwrap().ok().unwrap();
    subscriber.signal(Signal::CONT).unwrap();
    assert_eq!(account(&subscriber, &[100_000]), 0, "it fits a subscriber's queue");
}

#[test]
#[cfg(target_os = "linux")]
fn a_frozen_receiver_neither_stops_the_others_nor_fills_the_senders_memory() {
    const MIB: u64 = 1 << 20;
    let machines = Machine::cluster_with(DUNLIN, &["a", "b", "c"], &["--retention-mib", "8"]);
    let [a, b, frozen] = &machines.unwrap()[..] else { unreachable!() };
    let subscriber = b.subscribe(&["t", "--count", "400"]).unwrap();
    let before = a.node().unwrap().resident_bytes().unwrap();
    frozen.node().unwrap().signal(Signal::STOP).unwrap();

    // In steps that fit the subscriber's queue, since it may read slower than its node receives.
    let lines = format!("{}\n", "x".repeat(MIB as usize / 2)).repeat(100);
    let mut most = 0;
    for step in 1..=4 {
        let publisher = Running::spawn(a.command(&["pub", "t"]), lines.as_bytes()).unwrap();
        eventually(|| {
            most = most.max(a.node()?.resident_bytes()?);
            ensure!(subscriber.output_len()? == step * lines.len() as u64, "some are missing");
            Ok(())
        })
        .unwrap();
        publisher.finish().unwrap().ok().unwrap();
    }
    assert!(most < before + 100 * MIB, "200 MiB took it from {before} to {most} bytes");
}
