//! One timed run: eight nodes of either product in this process, over real QUIC on loopback.
//!
//! The order and the [`Outcome`] pass as JSON. `measure against` gives orders to the `measure` of an
//! earlier commit too, so the names in that JSON must stay.

use std::{
    fmt,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use bytes::Bytes;
use dunlin::{
    Node,
    identity::{ClusterSecret, NodeKey},
    pubsub::{self, Topic},
    transport::NetworkMode,
};
use dunlin_tests::{simulator::scenario::SECOND, stock};
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use iroh_gossip::{Gossip, TopicId, api, proto::PlumtreeConfig};
use serde::{Deserialize, Serialize};
use tokio::{
    task::JoinSet,
    time::{interval, sleep, timeout_at},
};

const NODES: usize = 8;
/// A run ends when nothing has been delivered for this long.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Carrier {
    Dunlin,
    /// iroh-gossip, with room for the payloads, and for a million events in a subscription.
    Gossip,
    /// iroh-gossip with Dunlin's time-outs, so that it advertises and grafts less under load.
    PatientGossip,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Load {
    pub(crate) senders: usize,
    pub(crate) bytes: usize,
    /// Messages a second from each sender, or else as many as are taken.
    pub(crate) rate: Option<u32>,
    pub(crate) seconds: u32,
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} sending {} bytes", self.senders, self.bytes)
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// Deliveries a second to each node that can receive, from the start until the last delivery.
    pub(crate) rate: f64,
    /// Deliveries that never happened.
    pub(crate) lost: u64,
    /// The median and the 99th percentile of the delays, in milliseconds.
    pub(crate) delays: [f64; 2],
}

#[derive(Clone)]
enum Sender {
    Dunlin(Node, Topic),
    Gossip(api::GossipSender, #[allow(dead_code, reason = "it keeps running")] stock::Peer),
}

/// A node, and the payloads that it gets from the others.
type Peer = (Sender, BoxStream<'static, Bytes>);

/// Runs an order, which is a [`Carrier`] and a [`Load`], and prints the outcome.
pub(crate) fn run_order(order: &str) -> Result<()> {
    let (carrier, load) = serde_json::from_str(order)?;
    println!("{}", serde_json::to_string(&run(carrier, load)?)?);
    Ok(())
}

#[tokio::main]
async fn run(carrier: Carrier, load: Load) -> Result<Outcome> {
    let peers = match carrier {
        Carrier::Dunlin => dunlin().await?,
        Carrier::Gossip => gossip(PlumtreeConfig::default()).await?,
        Carrier::PatientGossip => {
            let ours = pubsub::Config::default();
            let config = PlumtreeConfig {
                graft_timeout_1: ours.graft_timeout,
                graft_timeout_2: ours.graft_retry,
                dispatch_timeout: ours.advert_delay,
                ..PlumtreeConfig::default()
            };
            gossip(config).await?
        }
    };
    let (senders, receivers): (Vec<_>, Vec<_>) = peers.into_iter().unzip();

    // Both products build their broadcast tree from the first messages, so those are not timed.
    sleep(3 * SECOND).await;
    let warm_up = Load { rate: Some(20), seconds: 2, ..load };
    let (_, receivers) = measure(&senders, receivers, warm_up).await;
    Ok(measure(&senders, receivers, load).await.0)
}

async fn dunlin() -> Result<Vec<Peer>> {
    let secret = ClusterSecret::generate();
    let topic = "load".parse()?;
    let mut peers = Vec::new();
    let mut founder = None;
    for _ in 0..NODES {
        let mut config = dunlin::Config::default();
        config.network = NetworkMode::Local;
        let node = Node::spawn(&NodeKey::generate(), secret.clone(), config).await?;
        node.membership().join([founder.get_or_insert(node.transport().addr()).clone()]);

        // A Dunlin node also gets its own messages, which an iroh-gossip node does not.
        let me = node.id();
        let subscription = node.pubsub().subscribe(&topic);
        let payloads = stream::unfold(subscription, move |mut subscription| async move {
            loop {
                if let pubsub::Event::Message(message) = subscription.next().await?
                    && message.author != me
                {
                    return Some((message.payload, subscription));
                }
            }
        });
        peers.push((Sender::Dunlin(node, topic.clone()), payloads.boxed()));
        sleep(SECOND / 10).await;
    }
    Ok(peers)
}

async fn gossip(config: PlumtreeConfig) -> Result<Vec<Peer>> {
    let mut peers = Vec::new();
    let mut founder = None;
    for _ in 0..NODES {
        let builder =
            Gossip::builder().max_message_size(128 << 10).broadcast_config(config.clone());
        let peer = stock::Peer::spawn(builder, (Ipv4Addr::LOCALHOST, 0).into(), None).await?;
        let contact = founder.get_or_insert(peer.endpoint().addr()).clone();
        let (sender, events) = peer.join(TopicId::from([0; 32]), vec![contact]).await?.split();
        let payloads = events.filter_map(async |event| match event {
            Ok(api::Event::Received(message)) => Some(message.content),
            _ => None,
        });
        peers.push((Sender::Gossip(sender, peer), payloads.boxed()));
        sleep(SECOND / 10).await;
    }
    Ok(peers)
}

/// Applies a load, and hands the receivers back for the next one.
///
/// The last nodes send, since the founder's place in the overlay is special.
async fn measure(
    senders: &[Sender],
    receivers: Vec<BoxStream<'static, Bytes>>,
    load: Load,
) -> (Outcome, Vec<BoxStream<'static, Bytes>>) {
    let start = Instant::now();
    let sent = Arc::new(AtomicU64::new(0));
    let end = start + load.seconds * SECOND;
    let mut sending = JoinSet::new();
    for sender in &senders[NODES - load.senders..] {
        sending.spawn(timeout_at(end.into(), send(sender.clone(), load, start, sent.clone())));
    }
    let receiving = receivers.into_iter().map(|payloads| receive(payloads, start, end));
    let received = JoinSet::from_iter(receiving).join_all().await;

    let mut delays: Vec<u32> = received.iter().flat_map(|node| &node.delays).copied().collect();
    delays.sort_unstable();
    let last = received.iter().map(|node| node.last).max().unwrap_or_default();

    // A lone sender receives nothing, so it does not count among the listeners.
    let listeners = if load.senders == 1 { NODES - 1 } else { NODES };
    let percentile = |percent| delays.get(delays.len() * percent / 100).map(|us| f64::from(*us));
    let outcome = Outcome {
        rate: delays.len() as f64 / listeners as f64 / last.max(end - start).as_secs_f64(),
        lost: (sent.load(Relaxed) * (NODES as u64 - 1)).abs_diff(delays.len() as u64),
        delays: [50, 99].map(|percent| percentile(percent).unwrap_or(f64::MAX) / 1e3),
    };
    (outcome, received.into_iter().map(|node| node.payloads).collect())
}

/// Sends until it is dropped. A payload starts with its time, and with a number that makes it unique.
async fn send(sender: Sender, load: Load, start: Instant, sent: Arc<AtomicU64>) -> Result<()> {
    let mut ticks = load.rate.map(|rate| interval(SECOND / rate));
    let mut unique: u64 = rand::random();
    loop {
        if let Some(ticks) = &mut ticks {
            ticks.tick().await;
        }
        let mut payload = vec![0; load.bytes];
        unique = unique.wrapping_add(1);
        payload[..4].copy_from_slice(&(start.elapsed().as_micros() as u32).to_le_bytes());
        payload[4..12].copy_from_slice(&unique.to_le_bytes());
        match &sender {
            Sender::Dunlin(node, topic) => node.pubsub().publish(topic, payload).await?,
            Sender::Gossip(sender, _) => sender.broadcast(payload.into()).await?,
        }
        sent.fetch_add(1, Relaxed);
    }
}

/// What one node has received.
struct Received {
    /// The delay of each delivery, in microseconds.
    delays: Vec<u32>,
    /// The time from the start until the last delivery.
    last: Duration,
    payloads: BoxStream<'static, Bytes>,
}

async fn receive(
    mut payloads: BoxStream<'static, Bytes>,
    start: Instant,
    end: Instant,
) -> Received {
    let mut delays = Vec::new();
    let mut last = Duration::ZERO;
    let deadline = |last| (end.max(start + last) + QUIET).into();
    while let Ok(Some(payload)) = timeout_at(deadline(last), payloads.next()).await {
        last = start.elapsed();
        let sent = u32::from_le_bytes(std::array::from_fn(|index| payload[index]));
        delays.push((last.as_micros() as u32).saturating_sub(sent));
    }
    Received { delays, last, payloads }
}
