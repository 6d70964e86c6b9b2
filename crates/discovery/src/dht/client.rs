//! Reads and writes slots on the Mainline DHT.

use std::{
    future::ready,
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use futures_util::{Stream, StreamExt, stream};
use n0_mainline::{Dht, MutableItem, SigningKey, errors::PutMutableError};
use tokio::{net::lookup_host, time::timeout};

use super::proto::{Slot, Value};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Client {
    dht: Dht,
    /// Whether it was entered at an address that is not a private one.
    pub(super) may_be_public: bool,
}

impl Client {
    /// Enters the DHT through whichever of `nodes` answer.
    pub(super) async fn connect(nodes: &[String]) -> io::Result<Self> {
        // The DHT crate would look the names up on the async thread.
        let lookups =
            stream::iter(nodes.to_vec()).map(|node| timeout(LOOKUP_TIMEOUT, lookup_host(node)));
        let found = lookups
            .buffer_unordered(8)
            .flat_map(|found| stream::iter(found.into_iter().flatten().flatten()));
        let sockets: Vec<_> = found.filter(|socket| ready(socket.is_ipv4())).collect().await;
        if sockets.is_empty() {
            return Err(io::Error::other("no IPv4 address is found"));
        }
        let dht = Dht::builder().bootstrap(&sockets).port(0).build()?;
        match dht.bootstrapped().await? {
            true => Ok(Self { dht, may_be_public: !sockets.iter().all(is_private) }),
            false => Err(io::Error::other("there is no answer")),
        }
    }

    /// What each of the slot's holders has.
    pub(super) fn get(&self, slot: Slot) -> impl Stream<Item = Value> + use<> {
        let (dht, key) = (self.dht.clone(), SigningKey::from_bytes(&slot.seed).verifying_key());
        let items =
            stream::once(
                async move { dht.get_mutable(key.as_bytes(), Some(&slot.salt), None).await },
            );
        let items = items.flat_map(|items| stream::iter(items).flatten());
        items.map(|item| Value::new(item.seq(), item.value().to_vec()))
    }

    /// Returns whether the DHT answered. Another's value may have won all the same.
    pub(super) fn put(&self, slot: Slot, value: Value) -> impl Future<Output = bool> + use<> {
        let (dht, key) = (self.dht.clone(), SigningKey::from_bytes(&slot.seed));
        let item = MutableItem::new(&key, &value.bytes, value.seq, Some(&slot.salt));
        async move {
            let result = dht.put_mutable(item, None).await;
            !matches!(
                result.inspect_err(|error| tracing::debug!("{error}")),
                Err(PutMutableError::Query(_))
            )
        }
    }
}

fn is_private(socket: &SocketAddr) -> bool {
    matches!(socket.ip(), IpAddr::V4(ip) if ip.is_private() || ip.is_loopback() || ip.is_link_local())
}
