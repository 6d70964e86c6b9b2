//! Reads and writes slots on the Mainline DHT. Nothing else in the crate knows the DHT's library.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use futures_util::{Stream, StreamExt, stream};
use n0_mainline::{Dht, MutableItem, SigningKey, errors::PutMutableError};
use tokio::{net::lookup_host, time::timeout};

use super::rendezvous::{Slot, Value};

/// How long the look-up of one bootstrap node's name may take.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
/// How many names are looked up at once.
const PARALLEL_LOOKUPS: usize = 8;

#[derive(Clone)]
pub(super) struct Client {
    dht: Dht,
    /// Whether one of the bootstrap nodes has an address that is not private.
    pub(super) may_be_public: bool,
}

impl Client {
    /// Enters the DHT through whichever of the bootstrap `nodes` answer.
    pub(super) async fn connect(nodes: &[String]) -> io::Result<Self> {
        // Given the names, the DHT's library would look them up on the async thread, and block it.
        let sockets = resolve(nodes).await;
        if sockets.is_empty() {
            return Err(io::Error::other("no IPv4 address is found"));
        }

        let dht = Dht::builder().bootstrap(&sockets).port(0).build()?;
        if !dht.bootstrapped().await? {
            return Err(io::Error::other("there is no answer"));
        }
        Ok(Self { dht, may_be_public: !sockets.iter().all(is_private) })
    }

    /// Yields the value of each DHT node that stores the slot. A get that fails yields nothing.
    pub(super) fn get(&self, slot: Slot) -> impl Stream<Item = Value> + use<> {
        let dht = self.dht.clone();
        let key = SigningKey::from_bytes(&slot.seed).verifying_key();
        let query = async move { dht.get_mutable(key.as_bytes(), Some(&slot.salt), None).await };
        let items = stream::once(query).flat_map(|result| stream::iter(result).flatten());
        items.map(|item| Value::new(item.seq(), item.value().to_vec()))
    }

    /// Writes a slot, and returns whether the DHT answered. Another node's value may still have
    /// won.
    pub(super) fn put(&self, slot: Slot, value: Value) -> impl Future<Output = bool> + use<> {
        let dht = self.dht.clone();
        let key = SigningKey::from_bytes(&slot.seed);
        let item = MutableItem::new(&key, &value.bytes, value.seq, Some(&slot.salt));
        async move {
            let Err(error) = dht.put_mutable(item, None).await else { return true };
            tracing::debug!("{error}");
            // A put that is refused for a conflict with another shows that the DHT works.
            !matches!(error, PutMutableError::Query(_))
        }
    }
}

/// The IPv4 addresses of `nodes`. A name that is not found in time is left out.
async fn resolve(nodes: &[String]) -> Vec<SocketAddr> {
    let mut lookups = stream::iter(nodes.to_vec())
        .map(|node| timeout(LOOKUP_TIMEOUT, lookup_host(node)))
        .buffer_unordered(PARALLEL_LOOKUPS);

    let mut sockets = Vec::new();
    while let Some(result) = lookups.next().await {
        if let Ok(Ok(found)) = result {
            // The DHT's socket is IPv4 only.
            sockets.extend(found.filter(SocketAddr::is_ipv4));
        }
    }
    sockets
}

fn is_private(socket: &SocketAddr) -> bool {
    match socket.ip() {
        IpAddr::V4(ip) => ip.is_private() || ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(_) => false,
    }
}
