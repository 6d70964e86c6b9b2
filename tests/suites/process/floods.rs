//! A member that floods is throttled and loses score, and the others keep working.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use dunlin::{
    Config, Node,
    identity::{NodeKey, PeerId, Signable, Signed, cbor},
    transport::{
        self, LinkError, NetworkMode, PeerAddr, Refusal,
        iroh::{
            Endpoint,
            endpoint::{Connection, SendStream},
        },
    },
};
use dunlin_tests::harness::{Machine, PATIENCE};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::{
    cluster,
    rogue::{self, Request, invite},
    swarm,
};

#[derive(Serialize)]
enum Membership {
    Overlay(Overlay),
    Probe(Probe),
}

#[derive(Serialize)]
enum Overlay {
    Join { addr: PeerAddr },
    Neighbor { addr: PeerAddr, high_priority: bool },
}

#[derive(Serialize)]
enum Probe {
    Ping { seq: u32 },
}

#[derive(Serialize, Deserialize)]
struct Announcement {
    node_id: u64,
    addr: PeerAddr,
    time_us: u64,
    epoch: u64,
    counter: u64,
    interval_ms: u32,
    data: BTreeMap<String, Bytes>,
}

impl Signable for Announcement {
    const KIND: &str = "dunlin/announcement/1";
}

async fn member(machine: &Machine) -> Node {
    let invite = invite(machine);
    let mut config = Config::default();
    config.network = NetworkMode::Local;
    let node = Node::spawn(&NodeKey::generate(), invite.secret().clone(), config).await.unwrap();
    node.membership().join(invite.members().to_vec());
    machine.wait_for_members(3).unwrap();
    node
}

#[derive(Serialize)]
struct Hello {
    versions: [u32; 2],
    features: [String; 0],
    addr: PeerAddr,
    instance: u64,
    proof: Bytes,
}

/// A neighbour that keeps to none of the transport's own limits, and reads nothing.
pub(crate) struct Flooder {
    id: PeerId,
    connection: Connection,
    membership: SendStream,
    _endpoint: Endpoint,
}

/// The node may hang up on a flood, which is no failure.
async fn send(stream: &mut SendStream, message: &impl Serialize) {
    let frame = cbor::encode(message);
    _ = stream.write_all(&[&(frame.len() as u32).to_be_bytes()[..], &frame].concat()).await;
}

impl Flooder {
    pub(crate) async fn join(machine: &Machine) -> Self {
        let (invite, key, mut session) = (invite(machine), NodeKey::generate(), [0; 32]);
        let endpoint = transport::bind(&key, NetworkMode::Local, 0).await.unwrap();
        let node = invite.members()[0].to_endpoint_addr().unwrap();
        let connection = endpoint.connect(node, transport::ALPN).await.unwrap();
        connection.export_keying_material(&mut session, b"EXPORTER-dunlin-proof", b"").unwrap();
        let proof =
            invite.secret().derive("dunlin 1 connection proof").mac(&[&session, b"dialler"]);
        let addr = PeerAddr::from(endpoint.addr());
        let proof = proof.to_vec().into();
        let hello =
            Hello { versions: [1, 1], features: [], addr: addr.clone(), instance: 0, proof };
        let (mut handshake, mut answer) = connection.open_bi().await.unwrap();
        send(&mut handshake, &hello).await;
        send(&mut handshake, &json!({})).await;
        answer.read_to_end(10_000).await.unwrap();

        let mut membership = connection.open_uni().await.unwrap();
        send(&mut membership, &json!({"service": "dunlin/membership/1"})).await;
        send(
            &mut membership,
            &Membership::Overlay(Overlay::Neighbor { addr, high_priority: true }),
        )
        .await;
        Self { id: key.id(), connection, membership, _endpoint: endpoint }
    }

    /// Writes these bytes in the place of a frame, and returns how the connection ends.
    pub(crate) async fn end_with(mut self, bytes: &[u8]) -> LinkError {
        _ = self.membership.write_all(bytes).await;
        tokio::time::timeout(PATIENCE, self.connection.closed()).await.unwrap().into()
    }
}

/// Waits until `a` holds the flood against the flooder, and has `b` get a message through to it.
fn assert_is_blamed(flooder: PeerId, [a, b]: [&Machine; 2]) {
    let id = flooder.to_string();
    a.wait_for(&["peers"], |peers| {
        let peer = peers.as_array().unwrap().iter().find(|peer| peer["id"] == id);
        peer.and_then(|peer| peer["score_parts"]["compliance"].as_i64()).is_some_and(|n| n < 0)
    })
    .unwrap();
    assert_passes_a_message([a, b]);
}

fn assert_passes_a_message([a, b]: [&Machine; 2]) {
    let subscriber = a.subscribe(&["t", "--count", "1"]).unwrap();
    b.run(&["pub", "t", "still here"]).unwrap();
    assert_eq!(subscriber.finish().unwrap().ok().unwrap(), "still here\n");
}

#[test]
fn of_probes() {
    let ([a, b], runtime) = (cluster(), Runtime::new().unwrap());
    let mut flooder = runtime.block_on(Flooder::join(&a));
    for seq in 0..5000 {
        runtime.block_on(send(&mut flooder.membership, &Membership::Probe(Probe::Ping { seq })));
    }
    assert_is_blamed(flooder.id, [&a, &b]);
}

#[test]
fn of_joins() {
    let ([a, b], runtime) = (cluster(), Runtime::new().unwrap());
    let mut flooder = runtime.block_on(Flooder::join(&a));
    let join = Membership::Overlay(Overlay::Join { addr: flooder.id.into() });
    (0..1000).for_each(|_| runtime.block_on(send(&mut flooder.membership, &join)));
    assert_is_blamed(flooder.id, [&a, &b]);
}

#[test]
fn of_valid_messages_loses_nobody_else_s() {
    let ([a, b], runtime) = (cluster(), Runtime::new().unwrap());
    let node = runtime.block_on(member(&a));
    let topic = "flood".parse().unwrap();
    let flood = runtime.spawn(async move {
        for _ in 0..100_000 {
            node.pubsub().publish(&topic, vec![0; 4096]).await.unwrap();
        }
        node
    });
    let flooded = a.subscribe(&["flood", "--count", "1", "--json"]).unwrap();
    flooded.finish().unwrap().ok().unwrap();
    assert_passes_a_message([&a, &b]);
    flood.abort();
}

#[test]
fn of_connections_that_never_prove_the_secret() {
    let ([a, b], runtime) = (cluster(), Runtime::new().unwrap());
    let node = invite(&a).members()[0].to_endpoint_addr().unwrap();
    let stranger = runtime.block_on(transport::bind(&NodeKey::generate(), NetworkMode::Local, 0));
    let stranger = stranger.unwrap();
    let dial = |_| runtime.block_on(stranger.connect(node.clone(), transport::ALPN)).unwrap();
    let connections = Vec::from_iter((0..300).map(dial));
    assert_passes_a_message([&a, &b]);
    runtime.block_on(member(&a));
    for connection in connections {
        let closed = async { tokio::time::timeout(PATIENCE, connection.closed()).await };
        let end = LinkError::from(runtime.block_on(closed).unwrap());
        assert!(matches!(end, LinkError::RefusedByPeer(Refusal::Busy | Refusal::TooSlow)), "{end}");
    }
}

#[test]
fn of_announcements() {
    let ([a, b], runtime) = (cluster(), Runtime::new().unwrap());
    let node = runtime.block_on(member(&a));
    let transport = node.transport();
    let topic = "dunlin/announce/1".parse().unwrap();
    let announce = |counter| {
        let addr = transport.addr();
        let epoch = node.pubsub().epoch() * 2;
        let data = BTreeMap::new();
        let announcement = Announcement {
            node_id: 1,
            addr,
            time_us: 0,
            epoch,
            counter,
            interval_ms: 10_000,
            data,
        };
        cbor::encode(&Signed::new(announcement, transport.key(), &transport.secret().scope()))
    };
    for bytes in Vec::from_iter((0..3000).map(announce)) {
        runtime.block_on(node.pubsub().publish(&topic, bytes)).unwrap();
    }
    assert_is_blamed(node.id(), [&a, &b]);
    a.wait_for(&["status"], |status| {
        status["announcer"]["throttled_messages"].as_u64() > Some(1000)
    })
    .unwrap();
}

#[test]
fn of_requests_for_chunks_that_it_never_reads() {
    let ([a, b], runtime) = (cluster(), Runtime::new().unwrap());
    swarm::offer(&a);
    let hash = rogue::bytes(
        a.json(&["ls"]).unwrap()[0]["manifest_hash"].as_str().unwrap().parse().unwrap(),
    );
    let request = Request::Chunks { id: "x".into(), hash, chunks: vec![0, 1] };
    let flooder = runtime.block_on(Flooder::join(&a));
    let mut streams = Vec::new();
    // Only so many streams can be open, so it goes on until all of them are stuck.
    let open =
        async || tokio::time::timeout(Duration::from_secs(1), flooder.connection.open_bi()).await;
    while let Ok(Ok((mut stream, answer))) = runtime.block_on(open())
        && streams.len() < 200
    {
        runtime.block_on(send(&mut stream, &json!({"service": "dunlin/library/1"})));
        runtime.block_on(send(&mut stream, &request));
        streams.push(answer);
    }
    assert_is_blamed(flooder.id, [&a, &b]);
    swarm::finish(&a, &b);
}
