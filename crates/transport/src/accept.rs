//! Incoming connections, which are limited in number and in time until they prove the secret.

use std::{collections::VecDeque, pin::pin, sync::Mutex, time::Duration};

use iroh::{
    endpoint::{Accepting, Connection},
    protocol::AcceptError,
};
use tokio::{sync::oneshot, time::sleep};

use crate::{
    Config, Refusal,
    handshake::{self, Handshaker},
};

/// Takes incoming connections through TLS and the handshake.
pub(crate) struct Acceptor {
    /// One sender for each connection that has yet to prove the secret, oldest first. Dropping the
    /// sender evicts the connection.
    unproven: Mutex<VecDeque<oneshot::Sender<()>>>,
    max_unproven: usize,
    handshake_timeout: Duration,
}

impl Acceptor {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            unproven: Mutex::default(),
            max_unproven: config.max_unproven,
            handshake_timeout: config.handshake_timeout,
        }
    }

    /// Makes the connection a link of whichever of `clusters` the dialler belongs to, or closes it.
    /// If the dialler belongs to none, the first of them reports the refusal.
    ///
    /// It fails only if TLS does not finish. In any other case the router has nothing left to do.
    pub(crate) async fn accept(
        &self,
        clusters: &[&Handshaker],
        accepting: Accepting,
    ) -> Result<Connection, AcceptError> {
        // One limit covers all three steps below.
        let evicted = self.enqueue();
        let mut limit_reached = pin!(async {
            tokio::select! {
                _ = evicted => Refusal::Busy,
                () = sleep(self.handshake_timeout) => Refusal::TooSlow,
            }
        });

        let conn = tokio::select! {
            conn = accepting => conn?,
            refusal = &mut limit_reached => return Err(AcceptError::from_err(refusal)),
        };

        let greeted = tokio::select! {
            greeted = handshake::read_greeting(clusters, &conn) => greeted,
            refusal = &mut limit_reached => Err(refusal.into()),
        };
        let (cluster, greeting) = match greeted {
            Ok(greeted) => greeted,
            Err(error) => {
                clusters[0].abort(&conn, error);
                return Ok(conn);
            }
        };

        let responded = tokio::select! {
            responded = cluster.respond(&conn, greeting) => responded,
            refusal = &mut limit_reached => Err(refusal.into()),
        };
        if let Err(error) = responded {
            cluster.abort(&conn, error);
        }
        Ok(conn)
    }

    /// Counts one more unproven connection, until the returned receiver is dropped. The receiver
    /// resolves if that connection is evicted.
    fn enqueue(&self) -> oneshot::Receiver<()> {
        let (entry, evicted) = oneshot::channel();
        let mut unproven = self.unproven.lock().expect("no holder panics");

        // A handshake that has ended, either way, has dropped its receiver.
        unproven.retain(|entry| !entry.is_closed());
        unproven.push_back(entry);

        // The oldest goes and not the newest, so that silent strangers cannot keep out a member
        // that proves the secret promptly.
        if unproven.len() > self.max_unproven {
            unproven.pop_front();
        }
        evicted
    }
}
