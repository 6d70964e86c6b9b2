//! The first message of each end of a connection, and the proof of the secret that it carries.

use std::sync::Arc;

use dunlin_identity::{ClusterSecret, DerivedKey, PeerId, internal::hex};
use iroh::{
    Endpoint,
    endpoint::{Connection, Side},
};
use serde::{Deserialize, Serialize};

use crate::{
    LinkInfo, PeerAddr, Refusal, addr::peer_id, frame::FrameError, link::Link,
    service_table::ServiceTable,
};

/// The oldest protocol version that this release speaks.
const OLDEST_VERSION: u32 = 1;
/// The latest protocol version that this release speaks.
const LATEST_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    /// The oldest and the latest protocol version that the sender speaks.
    versions: [u32; 2],
    /// The names of the services that the sender runs.
    features: Vec<String>,
    addr: PeerAddr,
    /// A number drawn at random at each start. It tells a restarted peer from one that dialled
    /// twice.
    instance: u64,
    /// A MAC over the TLS session and the sender's side of it.
    #[serde(with = "hex")]
    proof: [u8; 32],
}

impl Hello {
    /// Checks all of the message but its proof, and makes a link of the connection that it came on.
    pub(crate) fn into_link(self, conn: &Connection) -> Result<Arc<Link>, Refusal> {
        let [oldest, latest] = self.versions;
        if latest < OLDEST_VERSION || oldest > LATEST_VERSION {
            return Err(Refusal::UnsupportedVersion);
        }

        // A link is filed under the id in its address, so that must be the key that TLS verified.
        if self.addr.id() != peer_id(conn.remote_id()) {
            return Err(Refusal::Malformed);
        }

        let info = LinkInfo { addr: self.addr, features: self.features };
        Ok(Link::new(conn.clone(), info, self.instance))
    }
}

/// What this node needs to write its own [`Hello`], and to check the proof in a peer's.
pub(crate) struct Credentials {
    endpoint: Endpoint,
    services: Arc<ServiceTable>,
    proof_key: DerivedKey,
    instance: u64,
}

impl Credentials {
    pub(crate) fn new(
        endpoint: Endpoint,
        secret: &ClusterSecret,
        services: Arc<ServiceTable>,
    ) -> Self {
        Self {
            endpoint,
            services,
            proof_key: secret.derive("dunlin 1 connection proof"),
            instance: rand::random(),
        }
    }

    /// This node's id.
    pub(crate) fn id(&self) -> PeerId {
        peer_id(self.endpoint.id())
    }

    /// This node's first message on `conn`.
    pub(crate) fn hello(&self, conn: &Connection) -> Result<Hello, FrameError> {
        Ok(Hello {
            versions: [OLDEST_VERSION, LATEST_VERSION],
            features: self.services.names(),
            addr: self.endpoint.addr().into(),
            instance: self.instance,
            proof: self.proof_key.mac(&[&channel_binding(conn)?, side_label(conn.side())]),
        })
    }

    /// Whether the other end of `conn` made the proof in `hello` with this cluster's secret.
    pub(crate) fn verify(&self, hello: &Hello, conn: &Connection) -> Result<bool, FrameError> {
        let peer_side = side_label(!conn.side());
        Ok(self.proof_key.verify(&[&channel_binding(conn)?, peer_side], &hello.proof))
    }
}

/// A value that only the two ends of this TLS session share. A proof over it is worthless on any
/// other connection, so it can be neither replayed nor relayed.
fn channel_binding(conn: &Connection) -> Result<[u8; 32], FrameError> {
    let mut binding = [0; 32];
    conn.export_keying_material(&mut binding, b"EXPORTER-dunlin-proof", b"")
        .map_err(|_| FrameError::Ended)?;
    Ok(binding)
}

/// Makes the proofs of the two ends differ, so that a stranger cannot pass by echoing the proof
/// that it was sent.
fn side_label(side: Side) -> &'static [u8] {
    match side {
        Side::Client => b"dialler",
        Side::Server => b"listener",
    }
}
