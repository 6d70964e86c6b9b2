//! When a download saves its progress, and when it gives up.

use std::time::{Duration, Instant};

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::{swarm_tests::*, *};

const TICK: Duration = Duration::from_millis(100);

fn download(swarm: &mut Swarm) -> &mut Download {
    swarm.download().unwrap()
}

fn searcher(holders: &[Holder], now: Instant) -> Swarm {
    let mut swarm = Swarm::default();
    swarm.handle_start(7, Patience::new(WAIT, REQUEST_TIMEOUT), now);
    download(&mut swarm).handle_find_manifest();
    swarm.handle_holders(holders.to_vec(), now);
    swarm
}

/// Lets time pass as the driver would, and has `at_each_tick` play the holders. Returns how long it
/// took until the download gave up, and why.
fn run_until_failure(
    swarm: &mut Swarm,
    start: Instant,
    mut at_each_tick: impl FnMut(&mut Swarm, Instant),
) -> (Duration, String) {
    for elapsed in (0..10_000).map(|tick| TICK * tick) {
        let now = start + elapsed;
        swarm.handle_timeout(now);
        at_each_tick(swarm, now);
        if let Some(gave_up) = download(swarm).poll_failure(now) {
            return (elapsed, gave_up.detail());
        }
    }
    panic!("the download never gave up");
}

#[test]
fn complete_holders_are_asked_for_the_manifest_first_and_one_at_a_time() {
    let now = Instant::now();
    let mut swarm = searcher(&[Holder::new(peer(0), false), complete(1), complete(2)], now);
    for number in [1, 2, 0] {
        assert_eq!(download(&mut swarm).poll_manifest_request(now), Some(peer(number)));
        assert_eq!(download(&mut swarm).poll_manifest_request(now), None);
        download(&mut swarm).handle_manifest_failure(peer(number), "it refused");
    }
    assert_eq!(download(&mut swarm).poll_manifest_request(now), None);
    assert_eq!(download(&mut swarm).progress(now).gives_up_in, Some(WAIT));

    let after_the_pause = swarm.poll_timeout().unwrap();
    swarm.handle_timeout(after_the_pause);
    assert_eq!(download(&mut swarm).poll_manifest_request(after_the_pause), Some(peer(1)));
}

#[test]
fn a_holder_that_goes_away_is_not_awaited_for_the_manifest() {
    let now = Instant::now();
    let mut swarm = searcher(&[complete(0), complete(1)], now);
    assert_eq!(download(&mut swarm).poll_manifest_request(now), Some(peer(0)));
    swarm.handle_holders(vec![complete(1)], now);
    assert_eq!(download(&mut swarm).poll_manifest_request(now), Some(peer(1)));

    // The late failure of the first request does not end the second.
    download(&mut swarm).handle_manifest_failure(peer(0), "it timed out");
    assert_eq!(download(&mut swarm).poll_manifest_request(now), None);
    assert!(!download(&mut swarm).progress(now).is_stalled);
}

#[test]
fn the_search_for_the_manifest_ends_after_the_wait_with_the_last_failure() {
    let start = Instant::now();
    let mut swarm = searcher(&[complete(0)], start);
    let (elapsed, detail) = run_until_failure(&mut swarm, start, |swarm, now| {
        while let Some(peer) = download(swarm).poll_manifest_request(now) {
            download(swarm).handle_manifest_failure(peer, "it refused");
        }
    });
    assert_eq!(elapsed, WAIT);
    let kept = "0 of 7 bytes are kept for the next try";
    assert_eq!(detail, format!("{}: it refused; {kept}", peer(0).short()));
}

#[test]
fn the_wait_counts_from_the_last_answer_and_other_downloads_do_not_extend_it() {
    let start = Instant::now();
    let mut swarm = downloader(vec![CHUNK; 2], &[Holder::new(peer(0), false)], start);
    grant(&mut swarm, |_| Some(vec![0]), start);
    let [request] = requests(&mut swarm, start).try_into().unwrap();
    let answered = start + 4 * SECOND;
    swarm.handle_answer(request.id, &[], answered);

    let (elapsed, detail) = run_until_failure(&mut swarm, answered, |swarm, now| {
        assert_eq!(requests(swarm, now), []);
        download(swarm).handle_traffic(now);
    });
    assert_eq!(elapsed, WAIT);
    assert!(detail.ends_with("262144 of 524288 bytes are kept for the next try"), "{detail}");
}

#[test]
fn a_request_that_waits_behind_other_downloads_gets_more_time() {
    for busy_for in [Duration::ZERO, 100 * SECOND] {
        let start = Instant::now();
        let mut swarm = downloader(vec![CHUNK], &[complete(0)], start);
        grant(&mut swarm, |_| None, start);
        assert_eq!(requests(&mut swarm, start).len(), 1);

        let (elapsed, _) = run_until_failure(&mut swarm, start, |swarm, now| {
            if now <= start + busy_for {
                download(swarm).handle_traffic(now);
            }
        });
        assert_eq!(elapsed, busy_for + WAIT + REQUEST_TIMEOUT);
    }
}

#[test]
fn a_checkpoint_follows_new_chunks_and_saves_only_what_came_before_it() {
    let start = Instant::now();
    let mut swarm = downloader(vec![CHUNK; 3], &[complete(0)], start);
    grant(&mut swarm, |_| None, start);
    let [first, second] = requests(&mut swarm, start).try_into().unwrap();
    swarm.handle_answer(first.id, &[], start + TICK);
    assert!(download(&mut swarm).poll_checkpoint(start + TICK).is_none());

    let now = start + SECOND;
    let chunks = download(&mut swarm).poll_checkpoint(now).unwrap();
    assert!(chunks.iter().eq(first.chunks));
    swarm.handle_answer(second.id, &[], now);
    assert!(download(&mut swarm).poll_checkpoint(now + 9 * SECOND).is_none(), "one at a time");

    download(&mut swarm).handle_checkpoint(now);
    let progress = download(&mut swarm).progress(now);
    assert_eq!([progress.bytes_saved, progress.bytes_done], [CHUNK as u64, 2 * CHUNK as u64]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    /// Each holder grants seats, and fails every request after its own number of ticks.
    #[test]
    fn holders_that_never_deliver_end_the_download_neither_early_nor_late(
        delays in vec(0..200u32, 0..5),
    ) {
        let start = Instant::now();
        let holders: Vec<_> = (0..delays.len()).map(complete).collect();
        let mut swarm = downloader(vec![CHUNK; 20], &holders, start);
        let mut open = Vec::new();
        let (elapsed, _) = run_until_failure(&mut swarm, start, |swarm, now| {
            for (id, _) in open.extract_if(.., |(_, fails_at)| *fails_at <= now) {
                swarm.handle_failure(id, "it failed", now);
            }
            grant(swarm, |_| None, now);
            for request in requests(swarm, now) {
                let holder = holders.iter().position(|holder| holder.id == request.peer).unwrap();
                open.push((request.id, now + TICK * delays[holder]));
            }
        });
        prop_assert!((WAIT..=WAIT + REQUEST_TIMEOUT).contains(&elapsed), "{elapsed:?}");
    }
}
