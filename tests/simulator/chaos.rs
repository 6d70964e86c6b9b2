//! A small cluster under a random mix of faults, which must be whole again once they end.
//!
//! A run draws its settings from the seed, and then takes random steps that inflict faults and
//! publish messages. Then it ends all faults, and checks that the nodes agree on the members, the
//! messages, the directory and the lists of items.
//!
//! The bounds of the tables are checked after every input, as in any simulation. Here they are set
//! so low that they are reached.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use dunlin::pubsub::Event;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use super::{Conditions, Fault, Node, Sim, node, scenario::SECOND};

const STEPS: usize = 60;
/// For how many seconds at the end the checks may still fail.
const GRACE_SECONDS: usize = 20;
/// The most that a restarted node's clock is set back.
const MAX_CLOCK_SETBACK: Duration = Duration::from_secs(3600);
/// The key under which each node announces how many messages it has published.
const COUNT_KEY: &str = "count";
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
    events_before_last_round: Vec<usize>,
}

/// Runs one seed, and says what did not hold.
pub fn run(seed: u64) -> Result<()> {
    let mut chaos = Chaos::new(seed);
    for _ in 0..STEPS {
        chaos.step();
    }
    chaos.end_faults();

    // The network still loses packets, so at any one moment a neighbour may be being replaced or a
    // member be suspected. It is enough that all checks hold together once.
    for _ in 0..GRACE_SECONDS {
        if chaos.check().is_ok() {
            return Ok(());
        }
        chaos.sim.run(SECOND);
    }
    chaos.check().with_context(|| format!("seed {seed}"))
}

impl Chaos {
    fn new(seed: u64) -> Self {
        // The simulation seeds its own generators with `seed` and `!seed`, so this one differs.
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed.rotate_left(32));
        let latency = Duration::from_millis(1)..=Duration::from_millis(rng.random_range(1..150));
        let loss = [0.0, 0.02, 0.1][rng.random_range(0..3)];
        let mut sim = Sim::new_quiet(seed, Conditions { latency, loss, ..Conditions::default() });
        let size = rng.random_range(3..=10);

        sim.discovery = Some(Default::default());
        sim.has_libraries = true;
        sim.membership.overlay.active_view = rng.random_range(3..=5);
        sim.membership.overlay.passive_view = rng.random_range(2..=8);
        sim.pubsub.retention = rng.random_range(20..=120) * SECOND;
        sim.pubsub.retention_bytes = rng.random_range(8..200) << 10;
        sim.pubsub.held_bytes = rng.random_range(2..50) << 10;

        // Clocks count from the start of the simulation, so this leaves them room to go back.
        sim.run(MAX_CLOCK_SETBACK);
        sim.grow(size, SECOND / 10);
        sim.run(10 * SECOND);
        Self {
            sim,
            rng,
            published: vec![0; size],
            stopped: BTreeSet::new(),
            events_before_last_round: Vec::new(),
        }
    }

    fn size(&self) -> usize {
        self.published.len()
    }

    /// Does one random thing to one random node, and lets some time pass.
    fn step(&mut self) {
        let number = self.rng.random_range(..self.size());
        let other = self.rng.random_range(..self.size());
        let roll = self.rng.random_range(0..24);

        if self.sim.is_frozen(number) {
            // A suspended process does nothing, and is left alone.
        } else if self.sim.node(number).is_none() {
            self.restart(number);
        } else {
            self.act(roll, number, other);
        }

        // Cubing makes most pauses short, so that faults overlap, and still leaves some of 10 s.
        self.sim.run(SECOND.mul_f64(self.rng.random::<f64>().powi(3) * 10.0));
    }

    /// Does what `roll`, from 0 to 23, stands for. The width of each range is that action's weight.
    fn act(&mut self, roll: i32, number: usize, other: usize) {
        // Node 0 never stops. It stands in for the peers that a real node finds on its disk.
        let may_stop = number != 0;
        match roll {
            0 if may_stop => {
                self.stopped.insert(number);
                self.sim.leave(number);
            }
            1..3 if may_stop => {
                self.stopped.insert(number);
                self.sim.crash(number);
            }
            3 => {
                let side: Vec<usize> = (0..self.size()).filter(|_| self.rng.random()).collect();
                self.sim.partition(side);
            }
            4 => self.sim.cut_one_way(number, other),
            5 => self.sim.freeze(number, SECOND.mul_f64(self.rng.random_range(0.1..9.0))),
            6 => self.sim.afflict(number, *FAULTS.choose(&mut self.rng).expect("there are some")),
            7 => self.sim.heal(),
            8..12 => {
                let sizes: [u8; 3] = std::array::from_fn(|_| self.rng.random_range(0..3));
                self.sim.input(number, |node, now| node.change_items(&sizes, now));
            }
            _ => {
                for _ in 0..self.rng.random_range(1..5) {
                    self.publish(number);
                }
            }
        }
    }

    /// Starts a stopped node through node 0. Half the time, its clock is set back.
    fn restart(&mut self, number: usize) {
        let setback = SECOND.mul_f64(self.rng.random_range(0.0..MAX_CLOCK_SETBACK.as_secs_f64()));
        self.sim.clocks_behind = if self.rng.random() { setback } else { Duration::ZERO };
        self.sim.start(number, self.sim.addr_of(0));
    }

    /// Has a node publish `NUMBER:COUNT`, and announce that count.
    fn publish(&mut self, number: usize) {
        self.published[number] += 1;
        let count = self.published[number].to_string();
        self.sim.publish(number, &format!("{number}:{count}"));
        self.sim.input(number, |node, now| {
            let announcer = node.announcer.as_mut().expect("every node has one");
            announcer.handle_data(COUNT_KEY, count.into(), now).expect("it is short");
        });
    }

    /// Ends the faults, lets the cluster recover, and has every node publish once more.
    fn end_faults(&mut self) {
        self.sim.heal();
        for number in 0..self.size() {
            if self.sim.node(number).is_none() {
                self.restart(number);
            }
        }
        self.sim.run(90 * SECOND);

        self.events_before_last_round =
            self.sim.running().map(|(_, node)| node.received.len()).collect();
        for number in 0..self.size() {
            self.publish(number);
        }
        self.sim.run(30 * SECOND);
    }

    fn check(&self) -> Result<()> {
        let size = self.size();
        ensure!(
            self.sim.largest_overlay() == size && self.sim.agreeing() == size,
            "{} of {size} lists agree, in {:?}",
            self.sim.agreeing(),
            self.sim.views()
        );

        for (number, node) in self.sim.running() {
            for author in (0..size).filter(|author| *author != number) {
                self.check_pair(number, node, author)
                    .with_context(|| format!("what {number} has of {author}"))?;
            }
        }
        Ok(())
    }

    /// Checks all that one node has of one author.
    fn check_pair(&self, number: usize, node: &Node, author: usize) -> Result<()> {
        let never_stopped = !self.stopped.contains(&number) && !self.stopped.contains(&author);
        let last_round = &node.received[self.events_before_last_round[number]..];

        self.check_messages(node, author, never_stopped)?;
        self.check_last_round(last_round, author)?;
        self.check_directory(node, author)?;
        self.check_items(node, author)
    }

    /// Checks that the author's messages came once and in order, and that gaps were reported for
    /// those that were skipped. If neither node ever stopped, the gaps must count exactly those.
    fn check_messages(&self, node: &Node, author: usize, never_stopped: bool) -> Result<()> {
        let id = node::key(author).id();
        let mut seen = BTreeSet::new();
        // A position is an epoch and a sequence number. Unlike the count in the text, the sequence
        // number starts again when the author restarts.
        let mut last_position = None;
        let mut last_count = 0;
        // How many messages the gaps since the last message have reported.
        let mut missing = 0;

        for event in &node.received {
            let message = match event {
                Event::Message(message) if message.author == id => message,
                Event::Gap(gap) if gap.author == id => {
                    missing += gap.missing;
                    continue;
                }
                _ => continue,
            };
            let text = str::from_utf8(&message.payload)?;
            let (_, count) = text.split_once(':').context("a text has no count")?;
            let count: u64 = count.parse()?;
            let position = (message.epoch, message.seq);

            ensure!(seen.insert(count), "{text} came twice");
            ensure!(last_position < Some(position), "{position:?} came after {last_position:?}");
            if let Some((epoch, seq)) = last_position
                && epoch == message.epoch
            {
                let skipped = message.seq - seq - 1;
                ensure!(skipped <= missing, "{text} came after a gap of {missing}, not {skipped}");
            }
            if never_stopped {
                ensure!(
                    count == last_count + missing + 1,
                    "{text} came after {last_count} and a gap of {missing}"
                );
            }

            last_position = Some(position);
            last_count = count;
            missing = 0;
        }

        if never_stopped {
            let all = self.published[author];
            ensure!(
                last_count + missing == all,
                "{last_count} and a gap of {missing} are not {all}"
            );
        }
        Ok(())
    }

    /// Checks that the message which the author published after the faults arrived. A gap may stand
    /// in for it only where nodes retain so little that a repair can come too late.
    fn check_last_round(&self, events: &[Event], author: usize) -> Result<()> {
        let retains_little =
            self.sim.pubsub.retention < 60 * SECOND || self.sim.pubsub.retention_bytes < 64 << 10;
        let id = node::key(author).id();
        let text = format!("{author}:{}", self.published[author]);

        match events.iter().rfind(|event| event.author() == id) {
            Some(Event::Message(message)) if message.payload == text => Ok(()),
            Some(Event::Gap(_)) if retains_little => Ok(()),
            other => bail!("the last is not {text}, but {other:?}"),
        }
    }

    /// Checks that the node's directory has the author's latest announcement.
    fn check_directory(&self, node: &Node, author: usize) -> Result<()> {
        let id = node::key(author).id();
        let mut entries = node.announcer.iter().flat_map(|announcer| announcer.entries());
        let entry =
            entries.find(|entry| entry.addr.id() == id).context("it is not in the directory")?;

        let count = entry.data.get(COUNT_KEY);
        let wanted = self.published[author].to_string();
        ensure!(
            count.is_some_and(|count| *count == wanted),
            "it announces {count:?}, not {wanted}"
        );
        Ok(())
    }

    /// Checks that the node's copy of the owner's list equals the original.
    fn check_items(&self, node: &Node, owner: usize) -> Result<()> {
        let library = node.library.as_ref().expect("every node has one");
        let held = library.lists.held(node::key(owner).id());

        let owner = self.sim.node(owner).expect("every node runs at the end");
        let wanted = &owner.library.as_ref().expect("every node has one").items;
        ensure!(held == Some(wanted), "its items are {held:?}, not {wanted:?}");
        Ok(())
    }
}
