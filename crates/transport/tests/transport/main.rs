//! Transports talking over real QUIC on loopback.

mod links;
mod refusals;

use std::time::Duration;

use dunlin_transport::{
    ALPN, Channel, ChannelEvent, Config, LinkError, NetworkMode, Service, Transport, bind,
    identity::{ClusterSecret, NodeKey},
    iroh::{Endpoint, protocol::Router},
};

const CHAT: Service = Service::new("test/chat/1");

/// A transport on loopback with one channel of text.
struct Peer {
    transport: Transport,
    chat: Channel<String>,
    router: Router,
}

fn secret() -> ClusterSecret {
    ClusterSecret::from_bytes([1; 32])
}

async fn endpoint(key: &NodeKey) -> Endpoint {
    bind(key, NetworkMode::Local, 0).await.unwrap()
}

/// Fails the test if `future` hangs.
async fn in_time<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), future).await.expect("nothing happened in time")
}

impl Peer {
    async fn start() -> Self {
        Self::with(&NodeKey::generate(), secret(), Config::default()).await
    }

    async fn with(key: &NodeKey, secret: ClusterSecret, config: Config) -> Self {
        let endpoint = endpoint(key).await;
        let transport = Transport::new(endpoint.clone(), secret, config).unwrap();
        let chat = transport.channel(CHAT).unwrap();
        let router = Router::builder(endpoint).accept(ALPN, transport.clone()).spawn();
        Self { transport, chat, router }
    }

    fn send(&mut self, to: &Self, text: &str) {
        self.chat.send(&to.transport.addr(), &text.to_owned()).unwrap();
    }

    async fn next_event(&mut self) -> ChannelEvent<String> {
        in_time(self.chat.recv()).await
    }

    async fn expect_message(&mut self) -> String {
        match self.next_event().await {
            ChannelEvent::Message { message, .. } => message,
            other => panic!("expected a message, got {other:?}"),
        }
    }

    async fn expect_loss(&mut self) -> LinkError {
        match self.next_event().await {
            ChannelEvent::Lost { error, .. } => error,
            other => panic!("expected a loss, got {other:?}"),
        }
    }
}
