//! The settings of the rendezvous on the DHT.

use std::{fmt, sync::Arc, time::Duration};

use rand::{Rng, RngExt};

use super::error::StartError;
use crate::{
    identity::ClusterSecret,
    transport::{
        InvalidSetting,
        internal::{check_settings, invalid_setting, rules},
    },
};

/// The well-known bootstrap nodes of the public Mainline DHT.
pub const PUBLIC_NODES: &[&str] = &[
    "router.bittorrent.com:6881",
    "dht.transmissionbt.com:6881",
    "dht.libtorrent.org:25401",
    "relay.pkarr.org:6881",
];

/// The settings of a [`Dht`](super::Dht). All members need the same topic, slots and rotation.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// The `HOST:PORT` of some nodes of the DHT. Default: [`PUBLIC_NODES`].
    pub nodes: Vec<String>,
    /// Keeps apart applications that share a secret. Default: `dunlin`.
    pub topic: String,
    /// Makes each minute's encryption key. Default: a hash of topic, minute and secret.
    pub rotation: Rotation,
    /// How many slots a minute has. With more, it is likelier that some publisher is still alive,
    /// but each slot costs a look-up in every read. Default: 5.
    pub max_bootstrap_records: u8,
    /// How long a read may take. What has not come by then counts as absent. Default: 10 s.
    pub read_timeout: Duration,
    /// Whether a node that is alone publishes before its first read. That saves a round for two
    /// nodes that start together, but the record may replace another node's. Default: no.
    pub publish_first: bool,
    /// Whether the first read also takes in the minute before last. Later reads take in further
    /// minutes anyway. Default: no.
    pub start_further_back: bool,
    /// The time between two joins while the node is alone. Default: 100 ms.
    pub join_pause: Duration,
    /// How long the last of those joins has to succeed. A put is also read back after this time.
    /// Default: 500 ms.
    pub confirm_time: Duration,
    /// The pause after a read that found nobody. Default: 1,500 ms.
    pub empty_pause: Duration,
    /// The pause after joins that failed. Default: 2,000 ms.
    pub failure_pause: Duration,
    /// Both pauses grow to a tenth of the time that the node has been alone, up to this. A lone
    /// node would otherwise load the DHT for ever. Default: 15 s.
    pub max_pause: Duration,
    /// When a node with neighbours checks that the minute has records, and publishes if need be.
    /// With `None` it never does. Default: after 10 s, and then every 10 s plus up to 50 s.
    pub publish: Option<Interval>,
    /// How many times the node tries again after a put that failed or lost its slot. Default: 3.
    pub publish_retries: u32,
    /// The least pause after a put that failed. Default: 5 s.
    pub retry_pause: Duration,
    /// The most that is added to that pause at random. Default: 10 s.
    pub retry_jitter: Duration,
    /// When a node with few neighbours looks for peers outside its group to join. `None` turns that
    /// check off. Default: after 30 s, and then every 60 s plus up to 120 s.
    pub merge_when_few: Option<Interval>,
    /// A node with fewer neighbours than this has few. Default: 4.
    pub min_neighbors: usize,
    /// The most peers that a node with few neighbours joins at once. Default: 4.
    pub max_joins: usize,
    /// When a node looks for publishers that have heard none of its recent messages. `None` turns
    /// that check off. Default: the same as `merge_when_few`.
    pub merge_when_apart: Option<Interval>,
}

impl Default for Config {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        let millis = Duration::from_millis;
        let merge = Some(Interval::new(seconds(30), seconds(60), seconds(120)));
        Self {
            nodes: PUBLIC_NODES.iter().map(ToString::to_string).collect(),
            topic: "dunlin".into(),
            rotation: Rotation::default(),
            max_bootstrap_records: 5,
            read_timeout: seconds(10),
            publish_first: false,
            start_further_back: false,
            join_pause: millis(100),
            confirm_time: millis(500),
            empty_pause: millis(1500),
            failure_pause: millis(2000),
            max_pause: seconds(15),
            publish: Some(Interval::new(seconds(10), seconds(10), seconds(50))),
            publish_retries: 3,
            retry_pause: seconds(5),
            retry_jitter: seconds(10),
            merge_when_few: merge,
            min_neighbors: 4,
            max_joins: 4,
            merge_when_apart: merge,
        }
    }
}

impl Config {
    /// Whether a [`Dht`](super::Dht) can start with these settings and this secret.
    pub fn check(&self, secret: &ClusterSecret) -> Result<(), StartError> {
        self.check_nodes()?;
        check_settings!("the DHT", self,
            count: [max_bootstrap_records],
            period: [read_timeout, empty_pause, failure_pause, max_pause],
            time: [join_pause, confirm_time, retry_pause, retry_jitter],
        );
        for (name, interval) in [
            ("publish", self.publish),
            ("merge_when_few", self.merge_when_few),
            ("merge_when_apart", self.merge_when_apart),
        ] {
            if let Some(interval) = interval {
                interval.check().map_err(|fault| invalid_setting("the DHT", name, fault))?;
            }
        }

        if secret.is_guessable() && self.nodes.iter().any(|node| is_public(node)) {
            return Err(StartError::GuessableSecret);
        }
        Ok(())
    }

    fn check_nodes(&self) -> Result<(), InvalidSetting> {
        if self.nodes.is_empty() {
            return Err(invalid_setting("the DHT", "nodes", "is empty"));
        }
        if let Some(node) = self.nodes.iter().find(|node| !has_port(node)) {
            let fault = format!("has {node:?}, which is not HOST:PORT");
            return Err(invalid_setting("the DHT", "nodes", fault));
        }
        Ok(())
    }
}

fn has_port(node: &str) -> bool {
    node.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
}

fn is_public(node: &str) -> bool {
    PUBLIC_NODES.iter().any(|public| public.eq_ignore_ascii_case(node))
}

/// When something recurs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interval {
    pub(super) first: Duration,
    every: Duration,
    jitter: Duration,
}

impl Interval {
    /// After `first`, and then after `every` plus a random part of `jitter` each time.
    pub fn new(first: Duration, every: Duration, jitter: Duration) -> Self {
        Self { first, every, jitter }
    }

    fn check(self) -> Result<(), &'static str> {
        rules::time(self.first)?;
        rules::period(self.every)?;
        rules::time(self.jitter)
    }

    /// Draws the time until the next recurrence.
    pub(super) fn next(self, rng: &mut impl Rng) -> Duration {
        self.every + self.jitter.mul_f64(rng.random())
    }
}

type Rotate = dyn Fn(&[u8; 32], u64, &ClusterSecret) -> [u8; 32] + Send + Sync;

/// Makes a minute's encryption key from the topic's hash, the Unix minute and the secret.
#[derive(Clone)]
pub struct Rotation(Arc<Rotate>);

impl Rotation {
    /// Uses the application's own function.
    pub fn new(
        rotate: impl Fn(&[u8; 32], u64, &ClusterSecret) -> [u8; 32] + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(rotate))
    }

    pub(super) fn key(&self, topic: &[u8; 32], minute: u64, secret: &ClusterSecret) -> [u8; 32] {
        (self.0)(topic, minute, secret)
    }
}

impl Default for Rotation {
    fn default() -> Self {
        Self::new(|topic, minute, secret| {
            secret.derive("dunlin 1 dht encryption").mac(&[topic, &minute.to_le_bytes()])
        })
    }
}

impl fmt::Debug for Rotation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Rotation(..)")
    }
}
