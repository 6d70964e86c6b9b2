//! Incoming connections, which are limited in number and in time until they prove the secret.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use iroh::{
    endpoint::{Accepting, Connection},
    protocol::{AcceptError, ProtocolHandler},
};
use tokio::{sync::oneshot, time::sleep};

use crate::{Refusal, Transport, frame::FrameError, handshake, shared::Shared};

/// The protocol handler of an endpoint that is in several clusters. A router takes one handler for
/// [`ALPN`](crate::ALPN), and this one passes each connection to the transport whose secret it
/// proves. Until then, the first transport's limits apply and it reports the refusals.
#[derive(Debug, Clone)]
pub struct Clusters(Vec<Transport>);

impl Clusters {
    /// A handler for `first` and `others`, which all run on one endpoint.
    pub fn new(first: Transport, others: impl IntoIterator<Item = Transport>) -> Self {
        Self([first].into_iter().chain(others).collect())
    }
}

// The handshake runs in `on_accepting`, so that the limits cover the TLS exchange too. By the time
// of `accept`, the connection has a task of its own or is closed.
impl ProtocolHandler for Clusters {
    async fn on_accepting(&self, accepting: Accepting) -> Result<Connection, AcceptError> {
        let clusters: Vec<_> = self.0.iter().map(|transport| transport.shared.clone()).collect();
        accept(&clusters, accepting).await
    }

    async fn accept(&self, _: Connection) -> Result<(), AcceptError> {
        Ok(())
    }

    async fn shutdown(&self) {
        self.0.iter().for_each(Transport::close);
    }
}

impl ProtocolHandler for Transport {
    async fn on_accepting(&self, accepting: Accepting) -> Result<Connection, AcceptError> {
        accept(std::slice::from_ref(&self.shared), accepting).await
    }

    async fn accept(&self, _: Connection) -> Result<(), AcceptError> {
        Ok(())
    }

    async fn shutdown(&self) {
        self.close();
    }
}

async fn accept(clusters: &[Arc<Shared>], accepting: Accepting) -> Result<Connection, AcceptError> {
    let host = &clusters[0];
    let pushed_out = host.unproven.enter(host.config.max_unproven);
    let mut cut_short = std::pin::pin!(async {
        tokio::select! {
            _ = pushed_out => Refusal::Busy,
            () = sleep(host.config.handshake_timeout) => Refusal::TooSlow,
        }
    });
    let conn = tokio::select! {
        conn = accepting => conn?,
        refusal = &mut cut_short => return Err(AcceptError::from_err(refusal)),
    };
    let mut chosen = None;
    let result = tokio::select! {
        result = handshake::answer(clusters, &conn, &mut chosen) => result,
        refusal = cut_short => Err(FrameError::Refused(refusal)),
    };
    if let Err(error) = result {
        chosen.unwrap_or(host).abort_handshake(&conn, error);
    }
    Ok(conn)
}

/// The connections that have yet to prove the secret, oldest first.
#[derive(Debug, Default)]
pub(crate) struct Unproven(Mutex<VecDeque<oneshot::Sender<()>>>);

impl Unproven {
    /// Takes a place until the receiver is dropped. It resolves if the place is needed again.
    fn enter(&self, limit: usize) -> oneshot::Receiver<()> {
        let (place, pushed_out) = oneshot::channel();
        let mut places = self.0.lock().expect("no holder panics");
        places.retain(|place| !place.is_closed());
        places.push_back(place);
        if places.len() > limit {
            places.pop_front();
        }
        pushed_out
    }
}
