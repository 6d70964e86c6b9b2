//! Several clusters on one endpoint.

use iroh::{
    endpoint::{Accepting, Connection},
    protocol::{AcceptError, ProtocolHandler},
};

use crate::Transport;

/// The protocol handler of an endpoint that is in several clusters.
///
/// A router takes only one handler for [`ALPN`](crate::ALPN). This one passes each connection to
/// the transport whose secret the dialler proves. The limits on handshakes are those of the first
/// transport, which also reports the refusal of a dialler that proves none of the secrets.
#[derive(Debug, Clone)]
pub struct Clusters(Vec<Transport>);

impl Clusters {
    /// A handler for `first` and `others`, which all run on one endpoint.
    pub fn new(first: Transport, others: impl IntoIterator<Item = Transport>) -> Self {
        let mut transports = vec![first];
        transports.extend(others);
        Self(transports)
    }
}

// As for a single `Transport`, all the work happens in `on_accepting`.
impl ProtocolHandler for Clusters {
    async fn on_accepting(&self, accepting: Accepting) -> Result<Connection, AcceptError> {
        let handshakers: Vec<_> = self.0.iter().map(Transport::handshaker).collect();
        self.0[0].acceptor().accept(&handshakers, accepting).await
    }

    async fn accept(&self, _: Connection) -> Result<(), AcceptError> {
        Ok(())
    }

    async fn shutdown(&self) {
        for transport in &self.0 {
            transport.close();
        }
    }
}
