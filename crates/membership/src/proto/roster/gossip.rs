//! Floods the changes of the member list to the neighbours, in batches.
//!
//! The queue holds only the ids of the members that changed, and a claim is made from the member's
//! entry when it is sent. So the changes to one member between two batches become one claim. The
//! flood ends because a node queues only what was news to it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::table::{Entry, MemberTable};
use crate::{
    identity::{PeerId, internal::SignedExt},
    proto::{
        output::Outbox,
        wire::{Accusation, RosterMessage},
    },
    transport::PeerAddr,
};

/// A message of claims is closed once it passes this size, which keeps it within one frame.
const MESSAGE_BYTES: usize = 32 << 10;
/// What a signed value takes beside its body: the author, the signature and the field names.
const SIGNED_OVERHEAD: usize = 160;

/// Where a queued change came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// This node made the change, or put it together from several peers. Every neighbour needs it.
    Local,
    /// This peer told of the whole change, and so is not sent it back.
    Peer(PeerId),
}

#[derive(Debug)]
pub(super) struct GossipQueue {
    /// The members whose change is yet to be passed on.
    changed: BTreeMap<PeerId, Source>,
    interval: Duration,
    /// The earliest time for the next batch.
    next_batch: Instant,
}

impl GossipQueue {
    pub(super) fn new(interval: Duration, now: Instant) -> Self {
        Self { changed: BTreeMap::new(), interval, next_batch: now }
    }

    /// Queues a member whose entry was replaced.
    pub(super) fn push_change(&mut self, member: PeerId, source: Source) {
        self.changed.insert(member, source);
    }

    /// Queues a suspect whose entry gained an accusation.
    pub(super) fn push_accusation(&mut self, suspect: PeerId, source: Source) {
        let queued = self.changed.entry(suspect).or_insert(source);
        // With two sources, each may lack what the other brought.
        if *queued != source {
            *queued = Source::Local;
        }
    }

    pub(super) fn remove(&mut self, member: PeerId) {
        self.changed.remove(&member);
    }

    /// When the next batch is due, if there is anything to send.
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        if self.changed.is_empty() { None } else { Some(self.next_batch) }
    }

    /// Sends each neighbour the queued changes that did not come from it.
    pub(super) fn flush<'a>(
        &mut self,
        neighbors: impl Iterator<Item = &'a PeerAddr>,
        table: &MemberTable,
        now: Instant,
        outbox: &mut Outbox,
    ) {
        for neighbor in neighbors {
            let entries = self
                .changed
                .iter()
                .filter(|(_, source)| **source != Source::Peer(neighbor.id()))
                .filter_map(|(member, _)| table.get(*member));
            send_claims(neighbor, entries, outbox);
        }
        self.changed.clear();
        self.next_batch = now + self.interval;
    }
}

/// Sends a claim for each entry, in as many messages as that takes.
pub(super) fn send_claims<'a>(
    to: &PeerAddr,
    entries: impl IntoIterator<Item = &'a Entry>,
    outbox: &mut Outbox,
) {
    let mut claims = Vec::new();
    let mut bytes = 0;
    for entry in entries {
        let claim = entry.to_claim();

        // The size is estimated from above, which saves encoding each claim twice.
        bytes += claim.record.body_len() + SIGNED_OVERHEAD;
        bytes += claim.accusations.len() * (Accusation::MAX_LEN + SIGNED_OVERHEAD);
        claims.push(claim);

        if bytes >= MESSAGE_BYTES {
            outbox.send(to, RosterMessage::Claims(std::mem::take(&mut claims)));
            bytes = 0;
        }
    }
    if !claims.is_empty() {
        outbox.send(to, RosterMessage::Claims(claims));
    }
}
