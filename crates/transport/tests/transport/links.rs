//! Connections between members.

use std::time::Duration;

use dunlin_transport::{
    ALPN, ChannelEvent, Clusters, Config, LinkError, SendError, Transport,
    identity::{ClusterSecret, NodeKey},
    iroh::protocol::Router,
};

use crate::{CHAT, Peer, endpoint, in_time, secret};

#[tokio::test(flavor = "multi_thread")]
async fn peers_that_dial_each_other_at_once_keep_one_connection_and_every_message() {
    // The race has several outcomes, so it is run often.
    for _ in 0..100 {
        let (mut a, mut b) = tokio::join!(Peer::start(), Peer::start());
        for text in ["one", "two"] {
            a.send(&b, text);
            b.send(&a, text);
        }
        for peer in [&mut a, &mut b] {
            assert_eq!([peer.expect_message().await, peer.expect_message().await], ["one", "two"]);
        }

        // Had the two kept different connections, each would close the other's and report a loss.
        a.send(&b, "three");
        assert_eq!(b.expect_message().await, "three");
        b.send(&a, "four");
        assert_eq!(a.expect_message().await, "four");
        assert_eq!(a.transport.links().len(), 1);
        assert_eq!(b.transport.links().len(), 1);
    }
}

#[tokio::test]
async fn the_handshake_carries_the_listening_address_and_the_features() {
    let a = Peer::start().await;
    let b = Peer::start().await;
    let _files = b.transport.listen("test/files/1").unwrap();
    let info = a.transport.connect(&b.transport.addr()).await.unwrap();
    assert_eq!(info.addr.sockets(), b.router.endpoint().bound_sockets());
    assert_eq!(info.features, ["test/chat/1", "test/files/1"]);
}

#[tokio::test]
async fn a_known_key_at_a_new_address_replaces_its_stale_connection() {
    // The end with the lower id chooses the connection, so both orders of the two keys are tried.
    for (ours, theirs) in [(1, 2), (2, 1)] {
        let start = async |seed| {
            Peer::with(&NodeKey::from_bytes(&[seed; 32]), secret(), Config::default()).await
        };
        let mut stays = start(ours).await;
        let mut before = start(theirs).await;
        before.send(&stays, "before");
        assert_eq!(stays.expect_message().await, "before");

        // The first peer stays up, so its connection looks alive when the same key dials again.
        let mut after = start(theirs).await;
        after.send(&stays, "after");
        assert_eq!(stays.expect_loss().await, LinkError::Closed);
        assert_eq!(stays.expect_message().await, "after");
        assert_eq!(stays.transport.links()[0].addr, after.transport.addr());
    }
}

#[tokio::test]
async fn an_idle_connection_closes_unless_it_is_held() {
    let mut config = Config::default();
    config.linger = Duration::from_millis(200);
    let mut hub = Peer::with(&NodeKey::generate(), secret(), config).await;
    let held = Peer::start().await;
    let idle = Peer::start().await;
    let _hold = hub.transport.hold(held.transport.id());
    hub.transport.connect(&held.transport.addr()).await.unwrap();
    hub.transport.connect(&idle.transport.addr()).await.unwrap();

    let ChannelEvent::Lost { peer, .. } = hub.next_event().await else { panic!("expected a loss") };
    assert_eq!(peer, idle.transport.id());
    assert_eq!(hub.transport.links().len(), 1);
}

#[tokio::test]
async fn the_queue_for_a_peer_is_bounded_and_says_when_it_has_drained() {
    let mut a = Peer::start().await;
    let mut b = Peer::start().await;
    let to = b.transport.addr();
    let text = "x".repeat(10_000);
    assert_eq!(a.chat.send(&to, &"x".repeat(CHAT.max_frame)), Err(SendError::TooLarge));

    // This runtime has one thread, so nothing is written until the test awaits.
    let queued = (0..1000).take_while(|_| a.chat.send(&to, &text).is_ok()).count();
    assert!((100..110).contains(&queued), "{queued} messages fitted in 1 MiB");
    assert!(a.chat.is_congested(to.id()));

    for _ in 0..queued {
        assert_eq!(b.expect_message().await, text);
    }
    assert!(matches!(a.next_event().await, ChannelEvent::Drained { .. }));
    assert!(!a.chat.is_congested(to.id()));
}

#[tokio::test]
async fn what_was_sent_before_a_close_arrives_before_the_loss() {
    let mut a = Peer::start().await;
    let mut b = Peer::start().await;
    a.transport.connect(&b.transport.addr()).await.unwrap();
    a.send(&b, "goodbye");
    in_time(a.chat.close()).await;
    a.transport.close();
    assert_eq!(b.expect_message().await, "goodbye");
    assert_eq!(b.expect_loss().await, LinkError::Closed);
}

#[tokio::test]
async fn stalled_bulk_streams_do_not_hold_up_a_channel() {
    let mut a = Peer::start().await;
    let mut b = Peer::start().await;
    let mut listener = b.transport.listen("test/files/1").unwrap();

    // These streams hold far more than the connection's window, and nobody reads them.
    for _ in 0..20 {
        let from = a.transport.clone();
        let to = b.transport.addr();
        tokio::spawn(async move {
            let mut stream = from.open(&to, "test/files/1").await?;
            stream.send_bytes(vec![0; 4 << 20].into()).await
        });
    }
    let mut first = in_time(listener.accept()).await.unwrap();

    // The messages add up to more than that window too, so it must keep being renewed.
    let text = "x".repeat(60_000);
    for _ in 0..300 {
        a.send(&b, &text);
        assert_eq!(b.expect_message().await, text);
    }
    assert_eq!(in_time(first.recv_bytes(4 << 20)).await.unwrap().len(), 4 << 20);
}

#[tokio::test]
async fn one_endpoint_serves_several_clusters_and_keeps_them_apart() {
    let endpoint = endpoint(&NodeKey::generate()).await;
    let other = ClusterSecret::generate();
    let join = |secret| Transport::new(endpoint.clone(), secret, Config::default()).unwrap();
    let first = join(secret());
    let second = join(other.clone());
    let clusters = Clusters::new(first.clone(), [second.clone()]);
    let _router = Router::builder(endpoint.clone()).accept(ALPN, clusters).spawn();
    let mut chat = second.channel::<String>(CHAT).unwrap();

    let mut guest = Peer::with(&NodeKey::generate(), other, Config::default()).await;
    guest.chat.send(&second.addr(), &"hello".to_owned()).unwrap();
    assert!(matches!(in_time(chat.recv()).await, ChannelEvent::Message { .. }));
    assert_eq!(first.links().len(), 0);
    assert_eq!(second.links().len(), 1);
}

#[tokio::test]
async fn a_channel_that_is_opened_again_gets_what_is_sent_next() {
    let mut a = Peer::start().await;
    let mut b = Peer::start().await;
    a.send(&b, "first");
    assert_eq!(b.expect_message().await, "first");

    drop(b.chat);
    b.chat = b.transport.channel(CHAT).unwrap();
    a.send(&b, "second");
    assert_eq!(b.expect_message().await, "second");
}

#[tokio::test]
async fn a_transport_closes_when_its_last_clone_and_channel_are_dropped() {
    let mut listener = Peer::start().await;
    // This peer has no router, since a router would keep a clone of the transport.
    let endpoint = endpoint(&NodeKey::generate()).await;
    let transport = Transport::new(endpoint.clone(), secret(), Config::default()).unwrap();
    let mut chat = transport.channel::<String>(CHAT).unwrap();
    // The holds rule out a close for being idle, and do not keep a transport open themselves.
    let _holds = [transport.hold(listener.transport.id()), listener.transport.hold(transport.id())];

    drop(transport);
    chat.send(&listener.transport.addr(), &"still open".to_owned()).unwrap();
    assert_eq!(listener.expect_message().await, "still open");

    drop(chat);
    assert_eq!(listener.expect_loss().await, LinkError::Closed);
}
