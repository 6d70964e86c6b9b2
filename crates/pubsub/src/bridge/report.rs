//! What a bridge tells its owner.

use std::fmt;

use tokio::sync::mpsc;

/// How many events may wait to be read. Any more are dropped, and the bridge goes on.
const BACKLOG: usize = 256;

/// What happens to a [`Bridge`](super::Bridge).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The bridge has this many neighbours in the swarm. The first event is always `Neighbors(0)`.
    Neighbors(usize),
    /// A message was not relayed, or no peer answers. The bridge goes on.
    Warning(Warning),
}

/// Something that went wrong on a bridge. It displays as a sentence for people.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning(String);

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Sends events to the owner. It never waits, so that a slow reader cannot hold up the relay.
#[derive(Clone)]
pub(super) struct Reporter(mpsc::Sender<Event>);

impl Reporter {
    pub(super) fn new() -> (Self, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel(BACKLOG);
        (Self(sender), receiver)
    }

    pub(super) fn neighbors(&self, count: usize) {
        self.0.try_send(Event::Neighbors(count)).ok();
    }

    pub(super) fn warn(&self, text: impl Into<String>) {
        self.0.try_send(Event::Warning(Warning(text.into()))).ok();
    }

    /// Waits until the owner has dropped the bridge.
    pub(super) async fn reader_gone(&self) {
        self.0.closed().await;
    }
}
