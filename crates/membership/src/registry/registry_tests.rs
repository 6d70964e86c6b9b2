//! Tests of the registry, and of the store that keeps it on the disk.

use std::fs;

use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

use super::*;
use crate::{AdmissionMode, Store};

/// Ids that sort as their numbers do.
fn id(n: usize) -> PeerId {
    let mut bytes = [0; 32];
    bytes[..size_of::<usize>()].copy_from_slice(&n.to_be_bytes());
    PeerId::from_bytes(bytes)
}

/// A registry that has discovered the peers `0..count`, and measured none of them.
fn with_peers(count: usize, config: RegistryConfig) -> Registry {
    let registry = Registry::in_memory(config, Admission::default());
    for n in 0..count {
        registry.upsert(id(n).into(), |_| {}).unwrap();
    }
    registry
}

fn ids(records: Vec<Record>) -> Vec<PeerId> {
    records.iter().map(|record| record.id).collect()
}

#[test]
fn reliability_moves_by_outcome_and_stays_in_range() {
    let registry = with_peers(2, RegistryConfig::default());
    let reliability = || registry.get(id(1)).unwrap().reliability;

    let steps = [(Outcome::Success, 51), (Outcome::Failure, 46), (Outcome::Timeout, 43)];
    for (outcome, wanted) in steps {
        registry.report(id(1), outcome);
        assert_eq!(reliability(), wanted);
    }

    for (set, outcome, wanted) in [(-7, Outcome::Failure, 0), (900, Outcome::Success, 100)] {
        registry.set_reliability(id(1), set).unwrap();
        registry.report(id(1), outcome);
        assert_eq!(reliability(), wanted);
    }
    assert_eq!(ids(registry.by_reliability()), [id(1), id(0)]);
}

#[test]
fn an_address_is_not_replaced_by_one_that_says_less() {
    let registry = with_peers(1, RegistryConfig::default());
    let relayed = serde_json::json!({"id": id(0), "sockets": [], "relay": "https://relay.test/"});
    let relayed: PeerAddr = serde_json::from_value(relayed).unwrap();
    let direct = PeerAddr::new(id(0), [([10, 0, 0, 1], 1).into()]);
    let id_only = PeerAddr::from(id(0));

    let steps =
        [(&relayed, &relayed), (&id_only, &relayed), (&direct, &direct), (&relayed, &direct)];
    for (given, kept) in steps {
        registry.upsert(given.clone(), |_| {}).unwrap();
        assert_eq!(registry.get(id(0)).unwrap().addr, *kept);
    }
}

#[test]
fn unsound_figures_are_refused_and_change_nothing() {
    let registry = with_peers(1, RegistryConfig::default());
    for figure in [f64::NAN, f64::INFINITY, -1.0] {
        assert_eq!(registry.set_ping(id(0), figure), Err(RegistryError::InvalidFigure));
        assert_eq!(registry.set_distance(id(0), figure), Err(RegistryError::InvalidFigure));
    }
    assert_eq!(registry.get(id(0)).unwrap().last_seen, None);

    assert_eq!(registry.set_hops(id(1), 1), Err(RegistryError::Unknown(id(1))));
    registry.set_hops(id(0), 1).unwrap();
    assert!(registry.get(id(0)).unwrap().last_seen.is_some());
}

#[test]
fn ten_thousand_equal_peers_work_and_a_burst_builds_no_tree() {
    let registry = with_peers(10_000, RegistryConfig::default());
    assert_eq!(ids(registry.best(3)), [id(0), id(1), id(2)]);
    registry.set_ping(id(77), 400.0).unwrap();
    assert_eq!(ids(registry.best(2)), [id(77), id(0)], "unmeasured is not 0 ms");

    // The peers are equal on three axes, and equal in pairs on the fourth.
    for n in 0..10_000 {
        registry.set_ping(id(n), ((10_000 - n) / 2) as f64).unwrap();
        assert!(!registry.0.table().has_index());
    }
    assert_eq!(ids(registry.best(3)), [id(9999), id(9997), id(9998)]);
}

#[test]
fn different_figures_at_one_distance_go_by_id() {
    let config = RegistryConfig {
        hop_weight: 1.0,
        distance_weight: 0.0,
        reliability_weight: 0.0,
        ..RegistryConfig::default()
    };
    let registry = with_peers(5, config);

    // Each pair of ping and hops is 25 from the origin.
    let figures = [(25.0, 0), (24.0, 7), (20.0, 15), (15.0, 20), (0.0, 25)];
    for (n, (ping, hops)) in figures.into_iter().enumerate() {
        registry.set_ping(id(n), ping).unwrap();
        registry.set_hops(id(n), hops).unwrap();
    }
    assert_eq!(ids(registry.best(1)), [id(0)]);
}

#[test]
fn a_full_registry_drops_the_stalest_and_never_the_operators() {
    let registry = with_peers(0, RegistryConfig { max_peers: 3, ..RegistryConfig::default() });
    registry.add(id(0).into()).unwrap();
    for n in 1..=3 {
        registry.upsert(id(n).into(), |record| record.last_seen = Some(10 - n as u64)).unwrap();
    }
    assert_eq!(ids(registry.list()), [id(0), id(1), id(3)]);

    registry.add(id(1).into()).unwrap();
    registry.add(id(3).into()).unwrap();
    assert_eq!(registry.add(id(4).into()), Err(RegistryError::Full));
}

#[test]
fn records_and_admission_outlast_a_restart_and_revoking_beats_being_added() {
    let dir = tempfile::tempdir().unwrap();
    let open = || Store::open(dir.path(), RegistryConfig::default()).unwrap();

    // Peers 0 and 1 are added, 2 is only discovered, 1 is also revoked, and 3 is allowed.
    let store = open();
    store.admission().set_mode(AdmissionMode::Allowlist).unwrap();
    store.registry().add(id(0).into()).unwrap();
    store.registry().add(id(1).into()).unwrap();
    store.registry().upsert(id(2).into(), |record| record.ping_ms = Some(1.5)).unwrap();
    store.registry().set_connected([id(2)].into());
    store.admission().revoke(id(1)).unwrap();
    store.admission().allow(id(3)).unwrap();
    assert_eq!(ids(store.registry().connected()), [id(2)]);
    drop(store);

    let store = open();
    assert_eq!([0, 1, 2, 3].map(|n| store.admission().admits(id(n))), [true, false, false, true]);
    let discovered = store.registry().get(id(2)).unwrap();
    assert_eq!(discovered.ping_ms, Some(1.5));
    assert!(!discovered.connected);

    store.registry().remove(id(0)).unwrap();
    assert!(!store.admission().admits(id(0)));
}

#[test]
fn damaged_peers_are_set_aside_and_damaged_admission_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    for (content, kept_as) in [("[{", "peers.json.damaged-1"), ("{}", "peers.json.damaged-2")] {
        fs::write(dir.path().join("peers.json"), content).unwrap();
        let store = Store::open(dir.path(), RegistryConfig::default()).unwrap();
        store.registry().add(id(0).into()).unwrap();
        assert_eq!(fs::read_to_string(dir.path().join(kept_as)).unwrap(), content);
    }

    fs::write(dir.path().join("admission.json"), r#"{"version": 1}"#).unwrap();
    assert!(Store::open(dir.path(), RegistryConfig::default()).is_err());
}

/// A ping or a distance. It is often one of only four values, so that ties are common.
fn figure() -> impl Strategy<Value = Option<f64>> {
    option::of(prop_oneof![(0..4u8).prop_map(f64::from), 0.0..3000.0])
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn selection_equals_a_brute_force_search(
        peers in vec((figure(), option::of(0..4u16), figure(), 97..=100u8), 0..200),
        count in 0..20usize,
        least_reliability in 96..=101u8,
    ) {
        let registry = with_peers(peers.len(), RegistryConfig::default());
        let mut passing = Vec::new();
        for (n, (ping_ms, hops, geo_km, reliability)) in peers.into_iter().enumerate() {
            let blank = registry.get(id(n)).unwrap();
            registry.update(Record { ping_ms, hops, geo_km, reliability, ..blank }).unwrap();

            let point = [
                ping_ms.unwrap_or(1000.0),
                0.7 * f64::from(hops.unwrap_or(10)),
                0.2 * geo_km.unwrap_or(1000.0),
                1.2 * f64::from(100 - reliability),
            ];
            let distance: f64 = point.iter().map(|axis| axis * axis).sum();
            if reliability >= least_reliability {
                passing.push((distance, id(n)));
            }
        }
        passing.sort_by(|a, b| a.partial_cmp(b).unwrap());
        let wanted: Vec<PeerId> = passing.into_iter().map(|(_, id)| id).take(count).collect();

        let found = registry.best_where(count, |record| record.reliability >= least_reliability);
        prop_assert_eq!(ids(found), wanted);
    }
}
