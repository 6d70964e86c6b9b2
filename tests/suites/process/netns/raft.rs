//! Raft on hosts that are given only a passphrase, and whose links are cut.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use dunlin_tests::harness::Api;
use porcupine_rs::{Model, Operation, check_operations};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::raft::{put, wait_for_copy, wait_for_seats};

fn start_all(lab: &Lab, expect: &str) -> Vec<Machine> {
    thread::scope(|scope| {
        let starts = lab
            .hosts
            .iter()
            .map(|host| scope.spawn(|| start(host, "ours", &["--raft-expect", expect])));
        Vec::from_iter(starts).into_iter().map(|start| start.join().unwrap()).collect()
    })
}

#[test]
#[ignore = "needs network namespaces"]
fn six_hosts_in_sight_of_each_other_form_one_group() {
    let lab = Lab::new(6).unwrap();
    let machines = start_all(&lab, "3");
    put(&machines[5], "k", "v");
    wait_for_seats(&machines[0], 3, 3);
    machines.iter().for_each(|machine| wait_for_copy(machine, "k", "v"));
}

#[test]
#[ignore = "needs network namespaces"]
fn groups_that_formed_apart_take_no_writes_until_one_is_kept() {
    let lab = Lab::new(4).unwrap();
    lab.cut(0..2, 2..4).unwrap();
    let machines = start_all(&lab, "2");
    put(&machines[0], "k", "left");
    put(&machines[2], "k", "right");
    lab.heal().unwrap();
    let id = machines[2].id().unwrap();
    let addr = machines[2].json(&["status"]).unwrap()["addrs"][0].clone();
    machines[0].run(&["peers", "add", &format!("{id}@{}", addr.as_str().unwrap())]).unwrap();
    for machine in &machines {
        wait_until(|| Ok(machine.refused(&["kv", "del", "none"], 1)?.contains("dunlin raft keep")))
            .unwrap();
    }
    assert_eq!(eventually(|| machines[3].run(&["kv", "get", "k"])).unwrap(), "right\n");

    machines[3].run(&["raft", "keep"]).unwrap();
    wait_for_seats(&machines[0], 2, 2);
    wait_for_copy(&machines[1], "k", "right");
    put(&machines[0], "k", "one");
    assert_eq!(
        fs::read_dir(machines[0].path("data/raft")).unwrap().count(),
        2,
        "the old one is kept"
    );
}

#[test]
#[ignore = "needs network namespaces"]
fn a_voter_catches_up_from_a_snapshot_that_takes_longer_than_an_election() {
    let lab = Lab::new(3).unwrap();
    let mut machines = start_all(&lab, "3");
    wait_for_seats(&machines[0], 3, 0);
    machines[2].down().unwrap();
    let value = machines[0].path("value");
    fs::write(&value, [b'v'; 1 << 20]).unwrap();
    for key in (0..66).map(|number| (number % 8).to_string()) {
        eventually(|| machines[0].run(&["kv", "put", &key, "--file", arg(&value)])).unwrap();
    }
    put(&machines[0], "last", "1");
    machines[0]
        .wait_for(&["raft", "status"], |now| now["log_entries"].as_u64() < Some(30))
        .unwrap();

    lab.shape(2, 20).unwrap();
    machines[2].up(&[]).unwrap();
    wait_for_copy(&machines[2], "last", "1");
}

/// One key. A write that was not answered may happen at any later time, or never.
#[derive(Debug, Clone)]
enum Register {
    Get(Option<String>),
    Put(String),
    Swap(Option<String>, String, Option<bool>),
}

impl Model for Register {
    type State = Option<String>;
    type Op = Self;
    type Metadata = ();

    fn init() -> Option<String> {
        None
    }

    fn step(state: &Option<String>, op: &Self) -> (bool, Option<String>) {
        match op {
            Self::Get(value) => (value == state, state.clone()),
            Self::Put(value) => (true, Some(value.clone())),
            Self::Swap(old, new, has_swapped) => {
                let is_right = has_swapped.is_none_or(|has_swapped| has_swapped == (old == state));
                (is_right, if old == state { Some(new.clone()) } else { state.clone() })
            }
        }
    }
}

struct Run {
    start: Instant,
    /// It changes with each fault, which keeps each key's history quick to check.
    key: AtomicUsize,
    is_over: AtomicBool,
}

/// Each operation with its key. A stale read is marked as client 1.
fn client(run: &Run, data: &Path, seed: u64) -> Vec<(usize, Operation<Register>)> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut history = Vec::new();
    let mut last = None;
    let now = || run.start.elapsed().as_nanos() as i64;
    while !run.is_over.load(Ordering::Relaxed) {
        thread::sleep(Duration::from_millis(rng.random_range(10..60)));
        let Ok(api) = Api::at(data, Duration::from_secs(3)) else { continue };
        let number = run.key.load(Ordering::Relaxed);
        let new = format!("{seed}.{}", history.len());
        let call_time = now();
        let key = number.to_string();
        let kind = rng.random_range(0..5);
        let (route, body) = match kind {
            0 => ("kv/put", json!({"key": key, "value": new})),
            1 => ("kv/cas", json!({"key": key, "old": last, "new": new})),
            _ => ("kv/get", json!({"key": key, "stale": kind == 4})),
        };
        let answer = api.post(route, &body);
        let op = match (kind, &answer) {
            (_, Err(error)) if error.to_string().contains("refused") => continue,
            (0, _) => Register::Put(new),
            (1, _) => Register::Swap(
                last.clone(),
                new,
                answer.as_ref().ok().and_then(|a| a["changed"].as_bool()),
            ),
            (_, Ok(pair)) => {
                last = pair["value"].as_str().map(str::to_owned);
                Register::Get(last.clone())
            }
            (_, Err(_)) => continue,
        };
        let client_id = Some(u32::from(kind == 4));
        let return_time = if answer.is_ok() { now() } else { i64::MAX };
        history.push((number, Operation { client_id, call_time, return_time, op, metadata: None }));
    }
    history
}

#[test]
#[ignore = "needs network namespaces"]
fn five_nodes_are_linearizable_under_partitions_freezes_and_kills_and_stale_reads_are_not() {
    let lab = Lab::new(5).unwrap();
    let mut machines = start_all(&lab, "5");
    let ids = Vec::from_iter(machines.iter().map(|machine| machine.id().unwrap()));
    let folders = Vec::from_iter(machines.iter().map(|machine| machine.path("data")));
    let run = Run { start: Instant::now(), key: 0.into(), is_over: false.into() };
    let history: Vec<_> = thread::scope(|scope| {
        let clients = Vec::from_iter((0..10).map(|n| {
            let host = &lab.hosts[n % 5];
            let data = &folders[n % 5];
            let run = &run;
            scope.spawn(move || host.enter().map(|()| client(run, data, n as u64)).unwrap())
        }));
        let faults = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for round in 0..6 {
                let leader = wait_for_seats(&machines[round % 5], 5, 0)["leader"].clone();
                let leader = ids.iter().position(|id| leader == *id).unwrap();
                let other = (leader + 1) % 5;
                let pause = || thread::sleep(Duration::from_millis(2500));
                run.key.store(round, Ordering::Relaxed);
                match round % 3 {
                    0 => {
                        let minority = if round == 0 {
                            leader..leader + 1
                        } else {
                            leader.min(3)..leader.min(3) + 2
                        };
                        for rest in [0..minority.start, minority.end..5]
                            .into_iter()
                            .filter(|rest| !rest.is_empty())
                        {
                            lab.cut(minority.clone(), rest).unwrap();
                        }
                        pause();
                        lab.heal().unwrap();
                    }
                    1 => {
                        machines[leader].node().unwrap().signal(Signal::STOP).unwrap();
                        pause();
                        machines[leader].node().unwrap().signal(Signal::CONT).unwrap();
                    }
                    _ => {
                        [leader, other].into_iter().for_each(|n| drop(machines[n].take_node()));
                        pause();
                        [leader, other].into_iter().for_each(|n| machines[n].up(&[]).unwrap());
                    }
                }
                machines.iter().for_each(|machine| put(machine, "heartbeat", "1"));
            }
        }));
        run.is_over.store(true, Ordering::Relaxed);
        faults.unwrap();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    let is_linearizable = |with_stale: bool| {
        (0..6).all(|key| {
            let ops = history
                .iter()
                .filter(|(at, op)| *at == key && (with_stale || op.client_id == Some(0)));
            check_operations(&Vec::from_iter(ops.map(|(_, op)| op.clone())))
        })
    };
    let swaps = history.iter().filter(|(_, op)| matches!(op.op, Register::Swap(_, _, Some(true))));
    assert!(history.len() > 200 && swaps.count() > 0, "{} operations", history.len());
    assert!(is_linearizable(false));
    assert!(!is_linearizable(true));
}
