//! Peers that are turned away, and told why.

use std::time::Duration;

use dunlin_transport::{
    ALPN, ChannelEvent, Config, LinkError, PeerAddr, Refusal,
    identity::{ClusterSecret, NodeKey, cbor, internal::hex},
    iroh::{
        Endpoint,
        endpoint::{Connection, SendStream},
    },
};

use crate::{CHAT, Peer, endpoint, in_time, secret};

// The first bytes of two CBOR values.
const EMPTY_MAP: u8 = 0xA0;
const ARRAY_OF_ONE: u8 = 0x81;

/// The handshake's first message, written out here so that a test can get it wrong.
#[derive(serde::Serialize)]
struct Hello {
    versions: [u32; 2],
    features: Vec<String>,
    addr: PeerAddr,
    instance: u64,
    #[serde(with = "hex")]
    proof: [u8; 32],
    field_of_a_later_release: bool,
}

/// A dialler's `Hello` whose proof holds on the connection `session_of`.
fn hello(from: &Endpoint, session_of: &Connection) -> Hello {
    let mut session = [0; 32];
    session_of.export_keying_material(&mut session, b"EXPORTER-dunlin-proof", b"").unwrap();
    Hello {
        versions: [1, 1],
        features: vec![],
        addr: from.addr().into(),
        instance: 0,
        proof: secret().derive("dunlin 1 connection proof").mac(&[&session, b"dialler"]),
        field_of_a_later_release: true,
    }
}

/// Connects without running the handshake.
async fn dial(from: &Endpoint, to: &Peer) -> Connection {
    from.connect(to.transport.addr().to_endpoint_addr().unwrap(), ALPN).await.unwrap()
}

async fn send_frame(stream: &mut SendStream, frame: &[u8]) {
    stream.write_all(&(frame.len() as u32).to_be_bytes()).await.unwrap();
    stream.write_all(frame).await.unwrap();
}

/// Sends `hello`, and the `Keep` that is due if our id is the lower.
async fn greet(conn: &Connection, hello: &Hello) {
    let (mut send, mut recv) = conn.open_bi().await.unwrap();
    send_frame(&mut send, &cbor::encode(hello)).await;
    send_frame(&mut send, &[EMPTY_MAP]).await;
    in_time(recv.read_to_end(10_000)).await.ok();
}

async fn assert_refused(conn: &Connection, reason: Refusal) {
    assert_eq!(LinkError::from(in_time(conn.closed()).await), LinkError::RefusedByPeer(reason));
}

async fn assert_still_serves(node: &mut Peer) {
    let mut member = Peer::start().await;
    member.send(node, "still there?");
    assert_eq!(node.expect_message().await, "still there?");
}

#[tokio::test]
async fn both_ends_learn_of_a_wrong_secret() {
    let mut node = Peer::start().await;
    let mut refusals = node.transport.refusals();
    let mut stranger =
        Peer::with(&NodeKey::generate(), ClusterSecret::generate(), Config::default()).await;
    stranger.send(&node, "let me in");
    assert_eq!(stranger.expect_loss().await, LinkError::RefusedByPeer(Refusal::WrongSecret));
    let refused = in_time(refusals.next()).await.unwrap();
    assert_eq!(refused.peer, stranger.transport.id());
    assert_eq!(refused.reason, Refusal::WrongSecret);
    assert_still_serves(&mut node).await;
}

#[tokio::test]
async fn a_proof_works_on_its_own_connection_and_no_other() {
    let mut node = Peer::start().await;
    let bare_endpoint = endpoint(&NodeKey::generate()).await;
    let first = dial(&bare_endpoint, &node).await;
    let second = dial(&bare_endpoint, &node).await;
    let hello = hello(&bare_endpoint, &first);

    greet(&second, &hello).await;
    assert_refused(&second, Refusal::WrongSecret).await;

    greet(&first, &hello).await;
    assert_eq!(node.transport.links().len(), 1);
    assert_still_serves(&mut node).await;
}

#[tokio::test]
async fn a_listener_that_sends_our_own_proof_back_is_refused() {
    let node = Peer::start().await;
    let bare_endpoint = endpoint(&NodeKey::generate()).await;
    bare_endpoint.set_alpns(vec![ALPN.to_vec()]);
    let echo = async {
        let conn = bare_endpoint.accept().await.unwrap().await.unwrap();
        let (mut send, _recv) = conn.accept_bi().await.unwrap();
        send_frame(&mut send, &cbor::encode(&hello(&bare_endpoint, &conn))).await;
        assert_refused(&conn, Refusal::WrongSecret).await;
    };
    let addr = bare_endpoint.addr().into();
    let (result, ()) = tokio::join!(node.transport.connect(&addr), echo);
    assert_eq!(result, Err(LinkError::RefusedHere(Refusal::WrongSecret)));
}

#[tokio::test]
async fn a_release_with_no_version_in_common_is_told_so() {
    let node = Peer::start().await;
    let bare_endpoint = endpoint(&NodeKey::generate()).await;
    let conn = dial(&bare_endpoint, &node).await;
    greet(&conn, &Hello { versions: [2, 3], ..hello(&bare_endpoint, &conn) }).await;
    assert_refused(&conn, Refusal::UnsupportedVersion).await;
}

#[tokio::test]
async fn a_new_policy_closes_connections_and_keeps_the_peer_out() {
    let node = Peer::start().await;
    let mut guest = Peer::start().await;
    node.transport.connect(&guest.transport.addr()).await.unwrap();
    guest.transport.connect(&node.transport.addr()).await.unwrap();

    let banned = guest.transport.id();
    node.transport.set_admission(move |peer| peer != banned);
    assert_eq!(guest.expect_loss().await, LinkError::RefusedByPeer(Refusal::NotAllowed));
    guest.send(&node, "again");
    assert_eq!(guest.expect_loss().await, LinkError::RefusedByPeer(Refusal::NotAllowed));
}

#[tokio::test]
async fn a_nested_frame_is_reported_and_an_oversize_one_ends_the_connection() {
    let mut node = Peer::start().await;
    let bare_endpoint = endpoint(&NodeKey::generate()).await;
    let conn = dial(&bare_endpoint, &node).await;
    greet(&conn, &hello(&bare_endpoint, &conn)).await;
    let mut stream = conn.open_uni().await.unwrap();
    let header = std::collections::BTreeMap::from([("service", CHAT.name)]);
    send_frame(&mut stream, &cbor::encode(&header)).await;

    send_frame(&mut stream, &[ARRAY_OF_ONE; 10_000]).await;
    let ChannelEvent::Invalid { error, .. } = node.next_event().await else {
        panic!("not reported")
    };
    assert_eq!(error, cbor::DecodeError::TooDeep);

    stream.write_all(&u32::MAX.to_be_bytes()).await.unwrap();
    assert_refused(&conn, Refusal::FrameTooLarge).await;
    assert_eq!(node.expect_loss().await, LinkError::RefusedHere(Refusal::FrameTooLarge));
    assert_still_serves(&mut node).await;
}

#[tokio::test]
async fn silent_strangers_are_limited_in_number_and_in_time() {
    let mut config = Config::default();
    config.max_unproven = 2;
    let mut node = Peer::with(&NodeKey::generate(), secret(), config.clone()).await;
    let bare_endpoint = endpoint(&NodeKey::generate()).await;
    let oldest = dial(&bare_endpoint, &node).await;
    let _newer = dial(&bare_endpoint, &node).await;
    // The member's connection is a third unproven one, so it evicts the oldest.
    assert_still_serves(&mut node).await;
    assert_refused(&oldest, Refusal::Busy).await;

    config.handshake_timeout = Duration::from_secs(2);
    let node = Peer::with(&NodeKey::generate(), secret(), config).await;
    assert_refused(&dial(&bare_endpoint, &node).await, Refusal::TooSlow).await;
}

#[tokio::test]
async fn a_full_transport_closes_the_oldest_connection_that_is_not_held() {
    let mut config = Config::default();
    config.max_links = 2;
    let mut node = Peer::with(&NodeKey::generate(), secret(), config).await;
    let mut crowd = [Peer::start().await, Peer::start().await, Peer::start().await];
    let _hold = node.transport.hold(crowd[0].transport.id());
    for peer in &mut crowd {
        peer.send(&node, "hello");
        while !matches!(node.next_event().await, ChannelEvent::Message { .. }) {}
    }

    // The first connection is the oldest but is held, so the second makes room for the third.
    assert_eq!(crowd[1].expect_loss().await, LinkError::Closed);
    assert!(node.transport.links().iter().any(|link| link.addr.id() == crowd[0].transport.id()));
}
