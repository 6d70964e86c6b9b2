//! What one node pays for the size of its cluster.
//!
//! The lists of 10,000 nodes do not fit one machine. So the traffic is measured in a cluster that
//! keeps no lists, and the lists in single nodes that are told of every member.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use dunlin::{
    discovery::{self, internal::proto::Announcer},
    identity::{ClusterSecret, NodeKey, PeerId, cbor},
    membership::internal::proto::{Local, Message, Output, Protocol},
    transport::PeerAddr,
};
use dunlin_tests::simulator::{
    Conditions, Sim,
    scenario::{self, SECOND},
};

use crate::report::{header, resident};

const SIZES: [usize; 3] = [100, 1000, 10_000];
/// Small lists are built several times over, so that each size holds this many entries.
const ENTRIES: usize = 30_000;

pub(super) fn run(_: &str) -> Result<()> {
    let members: Vec<_> = (1..=SIZES[2]).map(Introduction::of).collect::<Result<_>>()?;

    // No listener is freed before the end. The next one would reuse its memory, and seem free.
    let mut listeners = Vec::new();
    let mut lists = Vec::new();
    for size in SIZES {
        let copies = ENTRIES / size;
        let before = resident()?;
        let start = Instant::now();
        for _ in 0..copies {
            listeners.push(listen_to(&members[..size])?);
        }
        let seconds = start.elapsed().as_secs_f64() / copies as f64;
        lists.push(((resident()? - before) / copies as f64, seconds));
    }
    let traffic = SIZES.map(idle);

    header(&["members", "lists hold", "learning them", "idle, it sends", "and computes"]);
    for ((size, (bytes, seconds)), (rate, load)) in SIZES.into_iter().zip(lists).zip(traffic) {
        let megabytes = bytes / 1e6;
        let kilobytes = rate / 1e3;
        let percent = load * 100.0;
        println!(
            "| {size} | {megabytes:.2} MB | {seconds:.2} s | {kilobytes:.1} KB/s | {percent:.2}% |"
        );
    }
    Ok(())
}

/// What a node sends in a second, and its share of a core.
fn idle(size: usize) -> (f64, f64) {
    const SECONDS: u32 = 20;
    let mut sim = Sim::new(1, Conditions::default());
    sim.membership.roster = None;
    sim.grow(size, SECOND / 100);
    sim.run(20 * SECOND);
    scenario::announce(&mut sim, 5);

    let before = sim.bytes_sent;
    let start = Instant::now();
    scenario::announce(&mut sim, SECONDS);
    let node_seconds = size as f64 * f64::from(SECONDS);
    ((sim.bytes_sent - before) as f64 / node_seconds, start.elapsed().as_secs_f64() / node_seconds)
}

/// What a member says of itself, as it is on the wire.
struct Introduction {
    record: Vec<u8>,
    announcement: Bytes,
}

impl Introduction {
    fn of(number: usize) -> Result<Self> {
        let now = Instant::now();
        let (mut membership, mut announcer) = start(number, now);
        let sent = befriend(&mut membership, number, now);
        let is_record = |message: &&Message| {
            serde_json::to_value(message).is_ok_and(|json| json["Roster"]["Claims"].is_array())
        };
        let record = cbor::encode(sent.iter().find(is_record).context("it sent no record")?);

        announcer.handle_timeout(now, 0);
        let Some(discovery::internal::proto::Output::Broadcast(announcement)) =
            announcer.poll_output()
        else {
            bail!("it sent no announcement");
        };
        Ok(Self { record, announcement })
    }
}

/// A node that has been told of these members, no faster than its limits allow.
fn listen_to(members: &[Introduction]) -> Result<(Protocol, Announcer)> {
    let mut now = Instant::now();
    let relay = id(1);
    let (mut membership, mut announcer) = start(0, now);
    for Introduction { record, announcement } in members {
        now += Duration::from_millis(2);
        membership.handle_message(relay, cbor::decode(record)?, now);
        announcer.handle_message(announcement, now);
        while membership.poll_output().is_some() || announcer.poll_output().is_some() {}
    }
    ensure!(membership.members().count() == members.len() + 1, "its member list is short");
    ensure!(announcer.entries().count() == members.len(), "its directory is short");
    Ok((membership, announcer))
}

/// Has a member join node 0, and returns what the member sent.
fn befriend(member: &mut Protocol, number: usize, now: Instant) -> Vec<Message> {
    let (mut friend, _) = start(0, now);
    let mut sent = Vec::new();
    member.handle_join(id(0).into(), now);
    while let Some(output) = member.poll_output() {
        let Output::Send(_, message) = output else { continue };
        friend.handle_message(id(number), message.clone(), now);
        sent.push(message);
        while let Some(output) = friend.poll_output() {
            if let Output::Send(_, answer) = output {
                member.handle_message(id(0), answer, now);
            }
        }
    }
    sent
}

/// The two state machines of a node that keep an entry for each member.
fn start(number: usize, now: Instant) -> (Protocol, Announcer) {
    let key = key(number);
    let cluster = ClusterSecret::from_bytes([0; 32]).scope();
    let addr = PeerAddr::new(key.id(), [SocketAddr::from((Ipv4Addr::new(10, 0, 0, 1), 1))]);
    let local = Local::new(key.clone(), cluster.clone(), addr.clone());
    let announcer = Announcer::new(key, cluster, addr, 0, Default::default(), now);
    (Protocol::new(local, Default::default(), 1, now), announcer)
}

fn key(number: usize) -> NodeKey {
    NodeKey::from_bytes(blake3::hash(&number.to_le_bytes()).as_bytes())
}

fn id(number: usize) -> PeerId {
    key(number).id()
}
