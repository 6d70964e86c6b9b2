//! Plays a series of messages to the state machine of node 1.
//!
//! The input is CBOR values in a row, each `[sender, pause in milliseconds, message]`. A message of
//! `true` or `false` says that the sender is connected or lost.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use ciborium::Value;
use dunlin::{identity::PeerId, transport::PeerAddr};

use super::envelope;
use crate::{golden, tree};

const MAX_STEPS: usize = 40;
/// The longest that a script can wait between two steps.
const MAX_PAUSE: Duration = Duration::from_secs(200);
/// A machine that asks to be woken more often than this without the time moving on is spinning.
const MAX_WAKES: usize = 100;

/// A state machine with what its driver does. After each input it is drained and checked.
pub(super) trait Machine {
    fn start(now: Instant) -> Self;
    /// Connects a peer, or loses it.
    fn link(&mut self, peer: PeerAddr, is_up: bool, now: Instant);
    fn receive(&mut self, from: PeerId, message: Value, now: Instant);
    /// Tells it that a timer is due.
    fn wake(&mut self, now: Instant);
    /// Takes and checks its outputs, and returns when to wake it.
    fn drain(&mut self, now: Instant) -> Option<Instant>;
}

/// Each golden sample by itself, and all in a row.
pub(super) fn seeds(formats: &[&str]) -> Vec<Vec<u8>> {
    let step = |from: u8, message| Value::Array(vec![from.into(), 10.into(), message]);
    let mut steps = Vec::new();
    for sample in formats.iter().flat_map(|format| golden::samples(format)) {
        for mut message in tree::read_all(&sample) {
            envelope::open_all(&mut message);
            steps.push(step(2, message));
        }
    }

    // Every script starts by connecting nodes 2 and 3.
    let links = [2, 3].map(|peer| step(peer, true.into()));
    let scripts = steps.chunks(1).chain([&steps[..]]);
    scripts.map(|steps| tree::write_all(&[&links, steps].concat())).collect()
}

pub(super) fn play<M: Machine>(input: &[u8]) {
    let mut now = Instant::now();
    let mut machine = M::start(now);
    for step in tree::read_all(input).into_iter().take(MAX_STEPS) {
        let Ok((from, pause, message)) = step.deserialized::<(u8, u32, Value)>() else { continue };
        now = wait(&mut machine, now, Duration::from_millis(pause.into()).min(MAX_PAUSE));

        // The sender is never node 1, because the transport connects no node to itself.
        match (node(from.max(2)), message) {
            (peer, Value::Bool(is_up)) => machine.link(peer.into(), is_up, now),
            (peer, message) => machine.receive(peer, message, now),
        }
    }
    wait(&mut machine, now, Duration::from_secs(12));
}

/// The id of a golden node.
pub(super) fn node(number: u8) -> PeerId {
    static IDS: LazyLock<Vec<PeerId>> =
        LazyLock::new(|| (0..=u8::MAX).map(|number| golden::key(number).id()).collect());
    IDS[usize::from(number)]
}

/// Lets time pass, and wakes the machine whenever it asks. Returns the time at the end.
fn wait(machine: &mut impl Machine, mut now: Instant, pause: Duration) -> Instant {
    let end = now + pause;
    let mut wakes = 0;
    while let Some(due) = machine.drain(now).filter(|due| *due <= end) {
        wakes = if now < due { 0 } else { wakes + 1 };
        assert!(wakes < MAX_WAKES, "it spins");
        now = now.max(due);
        machine.wake(now);
    }
    end
}
