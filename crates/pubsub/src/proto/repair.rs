//! Plumtree's tree repair: a batch that was advertised and does not come is asked for.
//!
//! # The algorithm
//!
//! An IHAVE for an unknown batch puts the batch in the *missing* set, and starts a timer. If the
//! batch comes by eager push meanwhile, the timer is cancelled. If the timer expires, the node
//! sends GRAFT to one advertiser, which fetches the batch and makes that link eager. A second timer
//! then runs, and each time that it expires the next advertiser is asked, until none is left.
//!
//! The paper asks the advertisers in the order of their IHAVEs. Here the one with the best score is
//! asked first, and nobody is asked while there are signs that the batch is only queued.
//!
//! A new neighbour advertises its whole cache, so the same steps fetch what a node has missed in a
//! partition or a freeze.
//!
//! # Contract
//!
//! The inputs are [`Repair::on_ihave`], [`Repair::on_received`] for the first copy of each batch,
//! and [`Repair::handle_timeout`] at the time of [`Repair::poll_timeout`]. The outputs are grafts,
//! which go through [`Plumtree::graft`], and reports of peers that advertise too much.
//!
//! Every missing batch has one timer. An advertiser is asked once for each time that it advertises
//! a batch. Giving up reports nothing, since gaps are found by `order` from the messages' numbers.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::{
    batch::AGE_SLACK,
    header::{BatchId, TreeId},
    missing::{Advertiser, Decision, Missing},
    output::Outputs,
    plumtree::Plumtree,
    wire::{Advert, MAX_IDS},
};
use crate::{identity::PeerId, membership::Conduct};

#[derive(Debug)]
pub(super) struct Repair {
    /// When this node started. It does not fetch what was published before.
    started: Instant,
    missing: Missing,
}

impl Repair {
    pub(super) fn new(now: Instant) -> Self {
        Self { started: now, missing: Missing::default() }
    }

    /// Handles IHAVE. `is_known` says whether this node has had a batch already.
    pub(super) fn on_ihave(
        &mut self,
        from: PeerId,
        adverts: &[Advert],
        is_known: impl Fn(BatchId) -> bool,
        plumtree: &mut Plumtree,
        outputs: &mut Outputs,
        now: Instant,
    ) {
        let max_age = now - self.started + AGE_SLACK;
        let deadline = now + plumtree.graft_timeout();
        let mut is_excessive = adverts.len() > MAX_IDS;

        for &Advert(id, round, age) in adverts.iter().take(MAX_IDS) {
            if is_known(id) {
                // Both ends have the batch, so this node need not advertise it in return.
                if let Some(link) = plumtree.link_mut(from) {
                    link.withdraw_advert(id);
                }
            } else if age.get() <= max_age {
                let advertiser = Advertiser { peer: from, round, time: now, was_asked: false };
                let is_neighbor = |peer| plumtree.link(peer).is_some();
                if self.missing.add(id, advertiser, deadline, is_neighbor).is_err() {
                    is_excessive = true;
                }
            }
        }

        if is_excessive {
            outputs.report(from, Conduct::RateViolation);
        }
    }

    /// Stops waiting for a batch that has come, and returns the peers that had advertised it.
    pub(super) fn on_received(&mut self, id: BatchId) -> Vec<Advertiser> {
        self.missing.remove(id)
    }

    /// Grafts an advertiser for each batch whose timer has expired.
    pub(super) fn handle_timeout(
        &mut self,
        plumtree: &mut Plumtree,
        outputs: &mut Outputs,
        now: Instant,
    ) {
        if self.poll_timeout().is_none_or(|deadline| now < deadline) {
            return;
        }

        // The requests are collected first, so that one GRAFT asks a peer for many batches.
        let timeout = plumtree.graft_timeout();
        let mut requests: BTreeMap<PeerId, Vec<BatchId>> = BTreeMap::new();
        self.missing.review_expired(now, |id, advertisers| {
            if is_probably_queued(id, advertisers, plumtree, timeout, now) {
                return Decision::Wait(timeout);
            }
            let Some(best) = best_unasked(advertisers, plumtree) else {
                return Decision::GiveUp;
            };
            best.was_asked = true;
            requests.entry(best.peer).or_default().push(id);
            Decision::Wait(plumtree.graft_retry(best.peer))
        });

        for (peer, ids) in requests {
            // Only the first batch is timed, since the answers to the rest queue up behind it.
            if let Some(link) = plumtree.link_mut(peer) {
                link.note_graft(ids[0], now);
            }
            for ids in ids.chunks(MAX_IDS) {
                // Each of these batches failed to come by its tree, so those trees are repaired.
                let trees: BTreeSet<TreeId> = ids.iter().map(|id| id.tree()).collect();
                plumtree.graft(peer, trees.into_iter().collect(), ids.to_vec(), outputs, now);
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.missing.poll_timeout()
    }

    pub(super) fn table(&self) -> (&'static str, usize, usize) {
        self.missing.table()
    }
}

/// Whether a late batch seems to be behind others that are still arriving. Under load an
/// advertisement overtakes a long queue of payloads, and a graft would only fetch the batch twice.
fn is_probably_queued(
    id: BatchId,
    advertisers: &[Advertiser],
    plumtree: &Plumtree,
    timeout: Duration,
    now: Instant,
) -> bool {
    let is_recent = |time| now < time + timeout;
    // A peer that was asked for many batches sends them one after the other.
    let is_answering = |advertiser: &Advertiser| {
        let last_answer = plumtree.link(advertiser.peer).and_then(|link| link.last_answer);
        advertiser.was_asked && last_answer.is_some_and(is_recent)
    };
    plumtree.trees().is_delivering_earlier_batches(id, is_recent)
        || advertisers.iter().any(is_answering)
}

/// The advertiser with the best score that has not been asked yet, or the earliest of equals.
fn best_unasked<'a>(
    advertisers: &'a mut [Advertiser],
    plumtree: &Plumtree,
) -> Option<&'a mut Advertiser> {
    // A peer that is not a neighbour has no score, and so comes last. It is still asked, because
    // membership may be about to report it as a neighbour.
    let score = |peer| plumtree.link(peer).map(|link| link.score.total);
    let unasked = advertisers.iter_mut().filter(|advertiser| !advertiser.was_asked);
    unasked.min_by_key(|advertiser| Reverse(score(advertiser.peer)))
}
