//! Twenty real nodes at work for a long time, under one fault after another.

mod faults;
mod footprint;
mod roles;
mod user;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dunlin_tests::harness::{Lab, Machine, Running, eventually, wait_until};
use serde_json::Value;

use self::{
    faults::{Disk, Faults},
    footprint::Footprints,
    roles::{NODES, REPLICAS, is_steady},
    user::{TOPIC, User},
};

const DEFAULT_MINUTES: u64 = 30;

pub(crate) fn run(dunlin: &str, minutes: Option<&str>) -> Result<()> {
    let minutes = match minutes {
        Some(text) => text.parse().context("not minutes")?,
        None => DEFAULT_MINUTES,
    };
    let lab = Lab::new(NODES)?;
    let seed = rand::random();
    println!("soaking for {minutes} minutes with seed {seed}");

    let mut machines: Vec<_> =
        lab.hosts.iter().map(|host| host.machine(dunlin)).collect::<Result<_>>()?;
    let disks: Vec<_> = machines.iter().map(Disk::mount).collect::<Result<_>>()?;
    let nodes = start(&mut machines)?;
    let mut subscribers = BTreeMap::new();
    for (number, machine) in machines.iter().enumerate() {
        if is_steady(number) {
            subscribers.insert(number, machine.subscribe(&[TOPIC, "--json"])?);
        }
    }

    let mut faults = Faults::new(&lab, &machines, &disks, nodes, seed);
    let outcome =
        soak(Duration::from_secs(60 * minutes), &machines, &subscribers, &mut faults, seed);
    if outcome.is_err() {
        let folder = faults.keep_logs()?;
        for (node, subscriber) in &subscribers {
            std::fs::write(folder.join(format!("{node}.sub")), subscriber.output()?)?;
        }
        println!("the nodes' logs and what their subscribers got are in {}", folder.display());
    }
    outcome?;

    println!("nothing was lost or corrupt, and nothing leaks");
    Ok(())
}

/// Has a user work at each node for the `length` of the faults, and then checks what is left.
fn soak(
    length: Duration,
    machines: &[Machine],
    subscribers: &BTreeMap<usize, Running>,
    faults: &mut Faults,
    seed: u64,
) -> Result<()> {
    let mut users = Vec::new();
    for (number, machine) in machines.iter().enumerate() {
        users.push(User::new(number, machine, seed));
    }
    let mut footprints = Footprints::default();
    work_under_faults(length, &mut users, faults, &mut footprints)?;
    wait_for_all_members(machines)?;

    faults.report();
    user::report(&users);
    footprints.report()?;

    for user in &mut users {
        user.finish()?;
    }
    check_store(machines, &users)?;
    check_messages(subscribers, &users)?;
    footprints.check()
}

fn wait_for_all_members(machines: &[Machine]) -> Result<()> {
    for machine in machines {
        machine.wait_for_members(machines.len())?;
    }
    Ok(())
}

fn start(machines: &mut [Machine]) -> Result<Vec<Running>> {
    let mut nodes = Vec::new();
    for (number, machine) in machines.iter_mut().enumerate() {
        let name = format!("n{number}");
        let mut up = machine.command(&["up", "--name", &name]);
        if number < REPLICAS {
            up.args(["--raft-expect", &REPLICAS.to_string()]);
        }
        up.env("DUNLIN_SECRET", "a soak in a lab of its own");
        machine.up_with(up)?;
        nodes.push(machine.take_node()?);
    }
    wait_for_all_members(machines)?;
    Ok(nodes)
}

/// Ends early if a user sees something wrong, or a node ends by itself.
fn work_under_faults(
    length: Duration,
    users: &mut [User],
    faults: &mut Faults,
    footprints: &mut Footprints,
) -> Result<()> {
    let start = Instant::now();
    let is_over = &AtomicBool::new(false);

    // Each thread repeats its own step, and the first one to stop ends the others.
    let repeat = move |step: &mut dyn FnMut() -> Result<()>| {
        let mut outcome = Ok(());
        while outcome.is_ok() && start.elapsed() < length && !is_over.load(Ordering::Relaxed) {
            outcome = step();
        }
        is_over.store(true, Ordering::Relaxed);
        outcome
    };

    thread::scope(|scope| {
        let mut threads = Vec::new();
        for user in users {
            threads.push(scope.spawn(move || repeat(&mut || user.act())));
        }
        repeat(&mut || {
            faults.inject_one()?;
            footprints.sample(faults.steady_nodes())
        })?;
        for thread in threads {
            thread.join().expect("a user does not panic")?;
        }
        Ok(())
    })
}

/// Every write that was acknowledged is in the store, and in every replica's own copy of it.
fn check_store(machines: &[Machine], users: &[User]) -> Result<()> {
    let list = eventually(|| machines[0].json(&["kv", "list"]))?;
    let pairs = list.as_array().context("no list")?.iter();
    let stored: BTreeMap<_, _> = pairs.map(|pair| (pair["key"].as_str(), &pair["value"])).collect();
    for key in users.iter().flat_map(|user| &user.keys) {
        ensure!(stored.get(&Some(key)).is_some_and(|value| *value == key), "{key} is lost");
    }

    // A replica applies the log in order, so one that has the last write has them all.
    eventually(|| machines[0].run(&["kv", "put", "last", "yes"]))?;
    for (number, replica) in machines[..REPLICAS].iter().enumerate() {
        let last =
            replica.wait_for(&["kv", "get", "last", "--stale"], |pair| pair["value"] == "yes");
        last.with_context(|| format!("replica {number} does not follow"))?;
    }
    Ok(())
}

/// Messages come once and in order. Of a steady author, all that were acknowledged come.
fn check_messages(subscribers: &BTreeMap<usize, Running>, users: &[User]) -> Result<()> {
    let mut lost_in_kills = 0;
    for (node, subscriber) in subscribers {
        // Each user has published once more after the faults, so those messages mark the end.
        let has_last_messages = || {
            let heard = heard_by(subscriber, users.len())?;
            Ok(heard.iter().zip(users).all(|(heard, user)| heard.last() == user.messages.last()))
        };
        wait_until(has_last_messages)
            .with_context(|| format!("node {node} lacks last messages"))?;

        let heard = heard_by(subscriber, users.len())?;
        for (author, (heard, user)) in heard.iter().zip(users).enumerate() {
            ensure!(heard.is_sorted_by(|a, b| a < b), "node {node} got {author}'s out of order");
            let lost: Vec<&u64> =
                user.messages.iter().filter(|count| heard.binary_search(count).is_err()).collect();
            ensure!(lost.is_empty() || !is_steady(author), "node {node} lacks {author}'s {lost:?}");
            lost_in_kills = lost_in_kills.max(lost.len());
        }
    }
    println!("the most that a subscriber lacks of an author that was killed is {lost_in_kills}");
    Ok(())
}

/// For each author, the numbers of the messages that a subscriber has printed, in its order.
fn heard_by(subscriber: &Running, authors: usize) -> Result<Vec<Vec<u64>>> {
    let mut heard = vec![Vec::new(); authors];
    for line in subscriber.output()?.lines() {
        // The last line may be half written, and the line of a gap has no text.
        let Ok(line) = serde_json::from_str::<Value>(line) else { continue };
        let Some(text) = line["text"].as_str() else { continue };
        if let Some((author, count)) = text.split_once(' ') {
            heard[author.parse::<usize>()?].push(count.parse()?);
        }
    }
    Ok(heard)
}
