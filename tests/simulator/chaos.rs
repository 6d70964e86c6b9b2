//! A small cluster under a random mix of faults, which must be whole again once they end.
//!
//! The bounds of the tables are checked after every input, as in any simulation. Here they are set so
//! low that they are reached.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use dunlin::pubsub::Event;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use super::{Conditions, Fault, Node, Sim, node, scenario::SECOND};

const STEPS: usize = 60;
/// The key under which each node announces how much it has published.
const COUNT: &str = "count";
const FAULTS: [Fault; 5] = [
    Fault::Slow(Duration::from_millis(300)),
    Fault::Lossy(0.3),
    Fault::Garbage(Duration::from_secs(5)),
    Fault::Mute,
    Fault::Withholding,
];

struct Chaos {
    sim: Sim,
    rng: Xoshiro256PlusPlus,
    /// How many messages each node has published, over all its runs.
    published: Vec<u64>,
    /// The nodes that have been stopped at some time.
    stopped: BTreeSet<usize>,
    /// How many events each node had been given before the last round of messages.
    before_last: Vec<usize>,
}

/// Runs one seed, and says what did not hold.
pub fn run(seed: u64) -> Result<()> {
    let mut chaos = Chaos::new(seed);
    (0..STEPS).for_each(|_| chaos.step());
    chaos.calm_down();
    // Loss goes on, so at any one moment a link may be changing hands or a member be suspected.
    for _ in 0..20 {
        if chaos.check().is_ok() {
            return Ok(());
        }
        chaos.sim.run(SECOND);
    }
    chaos.check().with_context(|| format!("seed {seed}"))
}

impl Chaos {
    fn new(seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(32));
        let latency = Duration::from_millis(1)..=Duration::from_millis(rng.random_range(1..150));
        let loss = [0.0, 0.02, 0.1][rng.random_range(0..3)];
        let mut sim = Sim::quietly(seed, Conditions { latency, loss, ..Conditions::default() });
        let size = rng.random_range(3..=10);
        sim.discovery = Some(Default::default());
        sim.has_libraries = true;
        sim.membership.overlay.active_view = rng.random_range(3..=5);
        sim.membership.overlay.passive_view = rng.random_range(2..=8);
        sim.pubsub.retention = rng.random_range(20..=120) * SECOND;
        sim.pubsub.retention_bytes = rng.random_range(8..200) << 10;
        sim.pubsub.held_bytes = rng.random_range(2..50) << 10;
        // This leaves the clocks room to go back.
        sim.run(3600 * SECOND);
        sim.grow(size, SECOND / 10);
        sim.run(10 * SECOND);
        Self {
            sim,
            rng,
            published: vec![0; size],
            stopped: BTreeSet::new(),
            before_last: Vec::new(),
        }
    }

    fn step(&mut self) {
        let size = self.published.len();
        let [one, other] = [(); 2].map(|()| self.rng.random_range(..size));
        match self.rng.random_range(0..24) {
            _ if self.sim.thaws.contains_key(&one) => {}
            _ if self.sim.nodes[one].is_none() => self.restart(one),
            // The first never stops. It stands in for the peers that a real node finds on its disk.
            kind @ 0..3 if one != 0 => {
                self.stopped.insert(one);
                if kind == 0 { self.sim.leave(one) } else { self.sim.crash(one) }
            }
            3 => self.sim.partition((0..size).filter(|_| self.rng.random())),
            4 => self.sim.cut_one_way(one, other),
            5 => self.sim.freeze(one, SECOND.mul_f64(self.rng.random_range(0.1..9.0))),
            6 => self.sim.afflict(one, *FAULTS.choose(&mut self.rng).expect("there are some")),
            7 => self.mend(),
            8..12 => {
                let sizes = [(); 3].map(|()| self.rng.random_range(0..3));
                self.sim.input(one, |node, now| node.change_items(&sizes, now));
            }
            _ => (0..self.rng.random_range(1..5)).for_each(|_| self.publish(one)),
        }
        self.sim.run(SECOND.mul_f64(self.rng.random::<f64>().powi(3) * 10.0));
    }

    /// Half the time, with its clock set back.
    fn restart(&mut self, number: usize) {
        let behind = SECOND.mul_f64(self.rng.random_range(0.0..3600.0));
        self.sim.clocks_behind = if self.rng.random() { behind } else { Duration::ZERO };
        let first = self.sim.nodes[0].as_ref().map(|node| node.addr().clone());
        self.sim.start(number, first);
    }

    fn publish(&mut self, number: usize) {
        self.published[number] += 1;
        let count = self.published[number].to_string();
        self.sim.publish(number, &format!("{number}:{count}"));
        self.sim.input(number, |node, now| {
            let announcer = node.announcer.as_mut().expect("every node has one");
            announcer.handle_data(COUNT, count.into(), now).expect("it is short");
        });
    }

    fn mend(&mut self) {
        self.sim.partition([]);
        self.sim.network.one_way_cuts.clear();
        self.sim.network.faults.clear();
    }

    /// Ends the faults, and in time has every node publish once more.
    fn calm_down(&mut self) {
        self.mend();
        for number in 0..self.published.len() {
            if self.sim.nodes[number].is_none() {
                self.restart(number);
            }
        }
        self.sim.run(90 * SECOND);
        self.before_last = self.sim.running().map(|(_, node)| node.received.len()).collect();
        (0..self.published.len()).for_each(|number| self.publish(number));
        self.sim.run(30 * SECOND);
    }

    fn check(&self) -> Result<()> {
        let size = self.published.len();
        ensure!(
            self.sim.largest_overlay() == size && self.sim.agreeing() == size,
            "{} of {size} lists agree, in {:?}",
            self.sim.agreeing(),
            self.sim.views()
        );
        for (number, node) in self.sim.running() {
            for author in (0..size).filter(|author| *author != number) {
                let is_steady = !self.stopped.contains(&number) && !self.stopped.contains(&author);
                self.check_messages(node, author, is_steady)
                    .and_then(|()| {
                        self.check_last(&node.received[self.before_last[number]..], author)
                    })
                    .and_then(|()| self.check_directory(node, author))
                    .and_then(|()| self.check_items(node, author))
                    .with_context(|| format!("what {number} has of {author}"))?;
            }
        }
        Ok(())
    }

    /// They came once and in order. If both nodes were `steady`, the gaps count
    /// exactly what did not come.
    fn check_messages(&self, node: &Node, author: usize, is_steady: bool) -> Result<()> {
        let (id, mut last, mut missing) = (node::key(author).id(), None, 0);
        let (mut seen, mut count) = (BTreeSet::new(), 0);
        for event in &node.received {
            match event {
                Event::Gap(gap) if gap.author == id => missing += gap.missing,
                Event::Message(message) if message.author == id => {
                    let (text, place) =
                        (str::from_utf8(&message.payload)?, (message.epoch, message.seq));
                    let before = std::mem::replace(
                        &mut count,
                        text.rsplit(':').next().unwrap_or(text).parse()?,
                    );
                    ensure!(seen.insert(count), "{text} came twice");
                    ensure!(last < Some(place), "{place:?} came after {last:?}");
                    let skipped = last
                        .filter(|(epoch, _)| *epoch == place.0)
                        .map_or(0, |(_, seq)| place.1 - seq - 1);
                    ensure!(
                        skipped <= missing,
                        "{text} came after a gap of {missing}, not {skipped}"
                    );
                    ensure!(
                        !is_steady || count == before + missing + 1,
                        "{text} came after {before} and a gap of {missing}"
                    );
                    (last, missing) = (Some(place), 0);
                }
                _ => {}
            }
        }
        let all = self.published[author];
        ensure!(
            !is_steady || count + missing == all,
            "{count} and a gap of {missing} are not {all}"
        );
        Ok(())
    }

    /// What was published once the faults had ended came. It may be a gap only where so little is
    /// kept that a repair can come too late.
    fn check_last(&self, events: &[Event], author: usize) -> Result<()> {
        let keeps_little =
            self.sim.pubsub.retention < 60 * SECOND || self.sim.pubsub.retention_bytes < 64 << 10;
        let text = format!("{author}:{}", self.published[author]);
        match events.iter().rfind(|event| event.author() == node::key(author).id()) {
            Some(Event::Message(message)) if message.payload == text => Ok(()),
            Some(Event::Gap(_)) if keeps_little => Ok(()),
            other => bail!("the last is not {text}, but {other:?}"),
        }
    }

    fn check_items(&self, node: &Node, owner: usize) -> Result<()> {
        let held = node.library.as_ref().and_then(|own| own.lists.held(node::key(owner).id()));
        let wanted =
            self.sim.nodes[owner].as_ref().and_then(|it| Some(&it.library.as_ref()?.items));
        ensure!(held == wanted, "its items are {held:?}, not {wanted:?}");
        Ok(())
    }

    fn check_directory(&self, node: &Node, author: usize) -> Result<()> {
        let id = node::key(author).id();
        let mut entries = node.announcer.iter().flat_map(|announcer| announcer.entries());
        let entry =
            entries.find(|entry| entry.addr.id() == id).context("it is not in the directory")?;
        let (count, wanted) = (entry.data.get(COUNT), self.published[author].to_string());
        ensure!(
            count.is_some_and(|count| *count == wanted),
            "it announces {count:?}, not {wanted}"
        );
        Ok(())
    }
}
