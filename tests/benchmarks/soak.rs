//! Twenty real nodes at work for a long time, under one fault after another.

mod faults;
mod footprint;
mod user;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dunlin_tests::process::{Lab, Machine, Running, eventually, wait_until};
use serde_json::Value;

use self::{
    faults::{Disk, Faults},
    footprint::Footprints,
    user::{TOPIC, User},
};

const NODES: u8 = 20;
/// The first nodes keep the Raft store.
const REPLICAS: usize = 5;

/// These are never killed, so that a leak has time to show and a subscriber can miss nothing.
fn is_steady(node: usize) -> bool {
    node.is_multiple_of(3)
}

pub(crate) fn run(dunlin: &str, minutes: Option<&String>) -> Result<()> {
    let minutes: u64 = minutes.map_or(Ok(30), |text| text.parse()).context("not minutes")?;
    let (lab, seed) = (Lab::new(NODES)?, rand::random());
    println!("soaking for {minutes} minutes with seed {seed}");
    let mut machines: Vec<_> =
        lab.hosts.iter().map(|host| host.machine(dunlin)).collect::<Result<_>>()?;
    let disks: Vec<_> = machines.iter().map(Disk::mount).collect::<Result<_>>()?;
    let nodes = start(&mut machines)?;
    let subscribers: BTreeMap<_, _> = (0..machines.len())
        .filter(|node| is_steady(*node))
        .map(|node| Ok((node, machines[node].subscribe(&[TOPIC, "--json"])?)))
        .collect::<Result<_>>()?;

    let mut faults = Faults::new(&lab, &machines, &disks, nodes, seed);
    let mut users = Vec::from_iter((0..).zip(&machines).map(|(n, m)| User::new(n, m, seed)));
    let mut footprints = Footprints::default();
    let outcome = (|| {
        let length = Duration::from_secs(60 * minutes);
        endure(length, &mut users, &mut faults, &mut footprints)?;
        machines.iter().try_for_each(|machine| machine.wait_for_members(NODES.into()))?;
        faults.report();
        user::report(&users);
        footprints.report()?;
        users.iter_mut().try_for_each(User::finish)?;
        check_store(&machines, &users)?;
        check_messages(&subscribers, &users)?;
        footprints.check()
    })();
    if outcome.is_err() {
        let folder = faults.keep_logs()?;
        for (node, subscriber) in &subscribers {
            std::fs::write(folder.join(format!("{node}.sub")), subscriber.output()?)?;
        }
        println!("the nodes' logs and what their subscribers got are in {}", folder.display());
    }
    outcome.map(|()| println!("nothing was lost or corrupt, and nothing leaks"))
}

fn start(machines: &mut [Machine]) -> Result<Vec<Running>> {
    let (mut nodes, expect) = (Vec::new(), REPLICAS.to_string());
    for (number, machine) in machines.iter_mut().enumerate() {
        let name = format!("n{number}");
        let mut up = machine.command(&["up", "--name", &name]);
        up.args((number < REPLICAS).then_some(["--raft-expect", &expect]).into_iter().flatten());
        up.env("DUNLIN_SECRET", "a soak in a lab of its own");
        machine.up_with(up)?;
        nodes.push(machine.take_node()?);
    }
    machines.iter().try_for_each(|machine| machine.wait_for_members(NODES.into()))?;
    Ok(nodes)
}

/// Ends early if a user sees something wrong, or a node ends by itself.
fn endure(
    length: Duration,
    users: &mut [User],
    faults: &mut Faults,
    footprints: &mut Footprints,
) -> Result<()> {
    let (start, is_over) = (Instant::now(), &AtomicBool::new(false));
    let repeat = move |step: &mut dyn FnMut() -> Result<()>| {
        let mut outcome = Ok(());
        while outcome.is_ok() && start.elapsed() < length && !is_over.load(Ordering::Relaxed) {
            outcome = step();
        }
        is_over.store(true, Ordering::Relaxed);
        outcome
    };
    thread::scope(|scope| {
        let work = users.iter_mut().map(|user| scope.spawn(move || repeat(&mut || user.act())));
        let work = Vec::from_iter(work);
        repeat(&mut || faults.strike().and_then(|()| footprints.sample(faults.steady_nodes())))?;
        work.into_iter().try_for_each(|user| user.join().expect("a user does not panic"))
    })
}

/// Every write that was acknowledged is in the store, and in every replica's own copy of it.
fn check_store(machines: &[Machine], users: &[User]) -> Result<()> {
    let list = eventually(|| machines[0].json(&["kv", "list"]))?;
    let pairs = list.as_array().context("no list")?.iter();
    let stored = BTreeMap::from_iter(pairs.map(|pair| (pair["key"].as_str(), &pair["value"])));
    for key in users.iter().flat_map(|user| &user.keys) {
        ensure!(stored.get(&Some(key)).is_some_and(|value| *value == key), "{key} is lost");
    }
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
        let heard = || -> Result<Vec<Vec<u64>>> {
            let mut heard = vec![Vec::new(); users.len()];
            for line in subscriber.output()?.lines() {
                let Ok(line) = serde_json::from_str::<Value>(line) else { continue };
                if let Some((author, count)) = line["text"].as_str().and_then(|t| t.split_once(' '))
                {
                    heard[author.parse::<usize>()?].push(count.parse()?);
                }
            }
            Ok(heard)
        };
        let ends = |heard: Vec<Vec<u64>>| {
            heard.iter().zip(users).all(|(heard, user)| heard.last() == user.messages.last())
        };
        wait_until(|| heard().map(ends))
            .with_context(|| format!("node {node} lacks last messages"))?;
        for (author, (heard, user)) in heard()?.iter().zip(users).enumerate() {
            ensure!(heard.is_sorted_by(|a, b| a < b), "node {node} got {author}'s out of order");
            let lost = user.messages.iter().filter(|count| heard.binary_search(count).is_err());
            let lost = Vec::from_iter(lost);
            ensure!(lost.is_empty() || !is_steady(author), "node {node} lacks {author}'s {lost:?}");
            lost_in_kills = lost_in_kills.max(lost.len());
        }
    }
    println!("the most that a subscriber lacks of an author that was killed is {lost_in_kills}");
    Ok(())
}
