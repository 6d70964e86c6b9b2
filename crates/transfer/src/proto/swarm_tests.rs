//! Whom a downloader asks for which chunks, and whom a holder seats.

use std::{
    iter,
    time::{Duration, Instant},
};

use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

use super::{
    message::{Body, Stripe},
    partners::MAX_PARTNERS,
    seats::MAX_SEATS,
    *,
};
use crate::{
    identity::{PeerId, cbor},
    manifest::{ChunkIndex, ChunkSet, MAX_CHUNK},
    membership::Outcome,
};

pub(super) const CHUNK: usize = 256 << 10;
pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const WAIT: Duration = Duration::from_secs(10);
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) fn peer(number: usize) -> PeerId {
    PeerId::from_bytes([number as u8; 32])
}

fn number(peer: PeerId) -> usize {
    peer.as_bytes()[0].into()
}

pub(super) fn complete(number: usize) -> Holder {
    Holder::new(peer(number), true)
}

/// A swarm that lacks all the chunks of these lengths, and has asked the holders for seats.
pub(super) fn downloader(lengths: Vec<usize>, holders: &[Holder], now: Instant) -> Swarm {
    let all: Vec<_> = (0..lengths.len()).collect();
    let mut swarm = Swarm::default();
    swarm.handle_start(0, Patience::new(WAIT, REQUEST_TIMEOUT), now);
    swarm.handle_stage(lengths, &all, 1, now);
    swarm.handle_holders(holders.to_vec(), now);
    swarm
}

/// Each peer that was asked for a seat grants one, and `has` these chunks or else all. Returns
/// those peers.
pub(super) fn grant(
    swarm: &mut Swarm,
    has: impl Fn(PeerId) -> Option<Vec<ChunkIndex>>,
    now: Instant,
) -> Vec<PeerId> {
    let mut asked = Vec::new();
    while let Some((to, message)) = swarm.poll_message() {
        if message.is_join() {
            let seat = Message(Body::Seat {
                stripe: Stripe { index: 0, of: 1 },
                has: has(to).map(ChunkSet::from_iter),
                given: ChunkSet::default(),
            });
            // The sets of chunks pass through their encoding, as they do on the wire.
            swarm.handle_message(to, cbor::decode(&cbor::encode(&seat)).unwrap(), now);
            asked.push(to);
        }
    }
    asked
}

pub(super) fn requests(swarm: &mut Swarm, now: Instant) -> Vec<ChunkRequest> {
    iter::from_fn(|| swarm.poll_request(usize::MAX, now)).collect()
}

#[test]
fn those_seated_at_one_source_begin_with_different_chunks() {
    let now = Instant::now();
    let mut source = Swarm::default();
    let mut all = [(); 3].map(|()| downloader(vec![CHUNK; 12], &[complete(9)], now));
    for (number, swarm) in all.iter_mut().enumerate() {
        source.handle_message(peer(number), swarm.poll_message().unwrap().1, now);
    }
    while let Some((to, message)) = source.poll_message() {
        all[number(to)].handle_message(peer(9), message, now);
    }

    let asked: [Vec<_>; 3] = all.map(|mut swarm| {
        requests(&mut swarm, now).into_iter().flat_map(|request| request.chunks).collect()
    });
    assert_eq!(asked, [[0, 3], [1, 4], [2, 5]]);
}

#[test]
fn the_rarest_chunk_goes_first_and_the_source_is_asked_for_what_nobody_else_has() {
    let now = Instant::now();
    let holders = [Holder::new(peer(0), false), Holder::new(peer(1), false), complete(2)];
    let mut swarm = downloader(vec![CHUNK; 80], &holders, now);
    let has = |to| match number(to) {
        0 => Some(vec![0, 1, 70]),
        1 => Some(vec![0, 1, 2, 999]),
        _ => None,
    };
    grant(&mut swarm, has, now);

    let requests = requests(&mut swarm, now);
    let asked: Vec<_> = requests.iter().map(|ask| (number(ask.peer), ask.chunks[0])).collect();
    assert_eq!(asked, [(0, 70), (1, 2), (0, 0), (1, 1), (2, 3), (2, 4)]);
}

#[test]
fn the_best_ranked_sources_are_the_partners() {
    let now = Instant::now();
    let holders: Vec<_> = (0..40).rev().map(complete).collect();
    let asked = grant(&mut downloader(vec![CHUNK], &holders, now), |_| None, now);
    let best: Vec<_> = holders[..MAX_PARTNERS].iter().map(|holder| holder.id).collect();
    assert_eq!(asked, best);
}

#[test]
fn a_request_that_is_overdue_is_repeated_elsewhere_and_counts_against_the_slow_source() {
    let now = Instant::now();
    let mut swarm = downloader(vec![CHUNK; 2], &[complete(0), complete(1)], now);
    grant(&mut swarm, |_| None, now);
    let [slow, fast] = requests(&mut swarm, now).try_into().unwrap();
    swarm.handle_answer(fast.id, &[], now + SECOND / 100);
    assert_eq!(requests(&mut swarm, now + SECOND / 10), []);

    let [repeat] = requests(&mut swarm, now + SECOND).try_into().unwrap();
    assert_eq!((repeat.peer, &repeat.chunks), (fast.peer, &slow.chunks));
    swarm.handle_answer(repeat.id, &[], now + SECOND);
    let actions: Vec<_> = iter::from_fn(|| swarm.poll_action()).collect();
    assert_eq!(
        actions[2..],
        [Action::Cancel(slow.id), Action::Report(slow.peer, Outcome::Timeout)]
    );
    assert!(swarm.is_done());
}

/// Has a peer ask `source` for a seat, and returns whom the source then dismisses.
fn join(source: &mut Swarm, number: usize, now: Instant) -> Option<PeerId> {
    source.handle_message(peer(number), Message(Body::Join {}), now);
    let sent: Vec<_> = iter::from_fn(|| source.poll_message()).collect();
    let dismissal = sent.iter().find(|(_, message)| matches!(message.0, Body::Dismiss {}));
    dismissal.map(|(to, _)| *to)
}

#[test]
fn a_full_holder_seats_a_newcomer_only_in_the_place_of_an_idler() {
    let now = Instant::now();
    let mut source = Swarm::default();
    for number in 0..MAX_SEATS {
        assert_eq!(join(&mut source, number, now), None);
    }
    assert_eq!(join(&mut source, 99, now), Some(peer(99)));

    let later = now + 10 * SECOND;
    for number in (0..MAX_SEATS).filter(|number| *number != 5) {
        assert!(source.handle_ask(peer(number), &[0], later));
    }
    assert_eq!(join(&mut source, 99, later), Some(peer(5)));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// Source 0 is sound, 1 fails, 2 gets the first chunk of each request wrong, and 3 never answers.
    #[test]
    fn one_sound_source_is_enough_and_no_chunk_counts_twice(
        lengths in vec(1..=MAX_CHUNK, 0..60),
        order in vec(any::<Index>(), 1..20),
    ) {
        let mut now = Instant::now();
        let mut swarm = downloader(lengths.clone(), &[0, 1, 2, 3].map(complete), now);
        let mut open = Vec::<ChunkRequest>::new();
        let mut kept = 0;
        let mut lies = 0;
        for pick in order.iter().cycle().take(2000) {
            now += SECOND / 20;
            swarm.handle_timeout(now);
            grant(&mut swarm, |_| None, now);
            while let Some(action) = swarm.poll_action() {
                open.retain(|request| action != Action::Cancel(request.id));
            }
            open.extend(requests(&mut swarm, now).into_iter().filter(|ask| ask.peer != peer(3)));
            if swarm.is_done() {
                break;
            } else if open.is_empty() {
                continue;
            }

            let ChunkRequest { id, peer: from, chunks } = open.remove(pick.index(open.len()));
            let bytes: usize = chunks.iter().map(|chunk| lengths[*chunk]).sum();
            prop_assert!(bytes <= MAX_BATCH_BYTES);
            if from == peer(1) {
                swarm.handle_failure(id, "it failed", now);
            } else {
                let wrong = if from == peer(2) { &chunks[..1] } else { &[] };
                lies += wrong.len();
                kept += swarm.handle_answer(id, wrong, now);
            }
        }
        prop_assert!(swarm.is_done() && lies <= 1);
        prop_assert_eq!(kept, lengths.iter().sum::<usize>() as u64);
    }
}
