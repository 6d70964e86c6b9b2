use std::time::{Duration, Instant};

use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

use super::{
    partners::MAX_PARTNERS,
    seats::MAX_SEATS,
    wire::{Body, Stripe},
    *,
};
use crate::{
    identity::{PeerId, cbor},
    manifest::MAX_CHUNK,
    membership::Outcome,
    wire::MAX_BATCH_BYTES,
};

const CHUNK: usize = 256 << 10;
const SECOND: Duration = Duration::from_secs(1);

fn peer(number: usize) -> PeerId {
    PeerId::from_bytes([number as u8; 32])
}

fn downloader(lengths: Vec<usize>, holders: &[Holder], now: Instant) -> Swarm {
    let (mut swarm, all) = (Swarm::default(), Vec::from_iter(0..lengths.len()));
    swarm.handle_start(lengths, &all, 1);
    swarm.handle_holders(holders.to_vec(), now);
    swarm
}

/// Seats it at each peer that it has asked, which has these chunks or else all.
fn grant(
    swarm: &mut Swarm,
    has: impl Fn(PeerId) -> Option<Vec<usize>>,
    now: Instant,
) -> Vec<PeerId> {
    let mut asked = Vec::new();
    while let Some((to, Message(body))) = swarm.poll_message() {
        if let Body::Join {} = body {
            let (stripe, has) = (Stripe { index: 0, of: 1 }, has(to).map(ChunkSet::from_iter));
            let bytes =
                cbor::encode(&Message(Body::Seat { stripe, has, given: ChunkSet::default() }));
            swarm.handle_message(to, cbor::decode(&bytes).unwrap(), now);
            asked.push(to);
        }
    }
    asked
}

fn requests(swarm: &mut Swarm, now: Instant) -> Vec<Request> {
    std::iter::from_fn(|| swarm.poll_request(usize::MAX, now)).collect()
}

#[test]
fn those_seated_at_one_source_begin_with_different_chunks() {
    let (mut source, now) = (Swarm::default(), Instant::now());
    let mut all = [(); 3].map(|()| downloader(vec![CHUNK; 12], &[Holder::new(peer(9), true)], now));
    for (number, swarm) in all.iter_mut().enumerate() {
        source.handle_message(peer(number), swarm.poll_message().unwrap().1, now);
    }
    while let Some((to, message)) = source.poll_message() {
        all[usize::from(to.as_bytes()[0])].handle_message(peer(9), message, now);
    }
    let asked = all.map(|mut swarm| {
        Vec::from_iter(requests(&mut swarm, now).into_iter().flat_map(|r| r.chunks))
    });
    assert_eq!(asked, [[0, 3], [1, 4], [2, 5]]);
}

#[test]
fn the_rarest_chunk_goes_first_and_the_source_is_asked_for_what_nobody_else_has() {
    let (holders, now) = ([0, 1, 2].map(|n| Holder::new(peer(n), n == 2)), Instant::now());
    let mut swarm = downloader(vec![CHUNK; 80], &holders, now);
    let has = |to| {
        [Some(vec![0, 1, 70]), Some(vec![0, 1, 2, 999]), None]
            [usize::from(PeerId::as_bytes(&to)[0])]
        .clone()
    };
    grant(&mut swarm, has, now);
    let asked =
        Vec::from_iter(requests(&mut swarm, now).into_iter().map(|r| (r.peer, r.chunks[0])));
    assert_eq!(asked, [(0, 70), (1, 2), (0, 0), (1, 1), (2, 3), (2, 4)].map(|(n, c)| (peer(n), c)));
}

#[test]
fn the_best_ranked_sources_are_the_partners() {
    let (holders, now) =
        (Vec::from_iter((0..40).rev().map(|n| Holder::new(peer(n), true))), Instant::now());
    let asked = grant(&mut downloader(vec![CHUNK], &holders, now), |_| None, now);
    assert_eq!(asked, Vec::from_iter(holders[..MAX_PARTNERS].iter().map(|holder| holder.id)));
}

#[test]
fn a_request_that_is_overdue_is_repeated_elsewhere_and_counts_against_the_slow_source() {
    let now = Instant::now();
    let mut swarm = downloader(vec![CHUNK; 2], &[0, 1].map(|n| Holder::new(peer(n), true)), now);
    grant(&mut swarm, |_| None, now);
    let [slow, fast] = requests(&mut swarm, now).try_into().unwrap();
    swarm.handle_answer(fast.id, &[], now + SECOND / 100);
    assert_eq!(requests(&mut swarm, now + SECOND / 10), []);

    let [repeat] = requests(&mut swarm, now + SECOND).try_into().unwrap();
    assert_eq!((repeat.peer, &repeat.chunks), (fast.peer, &slow.chunks));
    swarm.handle_answer(repeat.id, &[], now + SECOND);
    let verdicts = Vec::from_iter(std::iter::from_fn(|| swarm.poll_verdict()));
    assert_eq!(
        verdicts[2..],
        [Verdict::Cancel(slow.id), Verdict::Judge(slow.peer, Outcome::Timeout)]
    );
    assert!(swarm.is_done());
}

#[test]
fn a_full_holder_seats_a_newcomer_only_in_the_place_of_an_idler() {
    let (mut source, now) = (Swarm::default(), Instant::now());
    let dismissed = |source: &mut Swarm, number, now| {
        source.handle_message(peer(number), Message(Body::Join {}), now);
        let sent = Vec::from_iter(std::iter::from_fn(|| source.poll_message()));
        sent.into_iter()
            .find(|(_, message)| matches!(message.0, Body::Dismiss {}))
            .map(|(to, _)| to)
    };
    assert!((0..MAX_SEATS).all(|number| dismissed(&mut source, number, now).is_none()));
    assert_eq!(dismissed(&mut source, 99, now), Some(peer(99)));

    let later = now + 10 * SECOND;
    (0..MAX_SEATS)
        .filter(|n| *n != 5)
        .for_each(|n| assert!(source.handle_ask(peer(n), &[0], later)));
    assert_eq!(dismissed(&mut source, 99, later), Some(peer(5)));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// Source 0 is sound, 1 fails, 2 gets the first chunk of each request wrong, and 3 never answers.
    #[test]
    fn one_sound_source_is_enough_and_no_chunk_counts_twice(
        lengths in vec(1..=MAX_CHUNK, 0..60),
        order in vec(any::<Index>(), 1..20),
    ) {
        let (mut now, holders) = (Instant::now(), [0, 1, 2, 3].map(|n| Holder::new(peer(n), true)));
        let mut swarm = downloader(lengths.clone(), &holders, now);
        let (mut open, mut kept, mut lies) = (Vec::<Request>::new(), 0, 0);
        for pick in order.iter().cycle().take(2000) {
            now += SECOND / 20;
            swarm.handle_timeout(now);
            grant(&mut swarm, |_| None, now);
            while let Some(verdict) = swarm.poll_verdict() {
                open.retain(|request| verdict != Verdict::Cancel(request.id));
            }
            open.extend(requests(&mut swarm, now).into_iter().filter(|r| r.peer != peer(3)));
            if swarm.is_done() {
                break;
            } else if open.is_empty() {
                continue;
            }
            let Request { id, peer: from, chunks } = open.remove(pick.index(open.len()));
            prop_assert!(chunks.iter().map(|c| lengths[*c]).sum::<usize>() <= MAX_BATCH_BYTES);
            if from == peer(1) {
                swarm.handle_failure(id, now);
            } else {
                let wrong = &chunks[..usize::from(from == peer(2))];
                lies += wrong.len();
                kept += swarm.handle_answer(id, wrong, now);
            }
        }
        prop_assert!(swarm.is_done() && lies <= 1);
        prop_assert_eq!(kept, lengths.iter().sum::<usize>() as u64);
    }
}
