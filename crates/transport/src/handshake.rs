//! The first exchange on a connection, in which both ends prove the secret.
//!
//! The dialler opens a stream and sends its [`Hello`], and the other end answers with its own.
//! Then the end with the lower id says [`Keep`], or closes the connection as a duplicate. Since one
//! end decides, and nothing is sent before it has, peers that dial each other at once keep the same
//! connection and lose no message.

use std::sync::Arc;

use dunlin_identity::{DerivedKey, internal::hex};
use iroh::endpoint::{Connection, RecvStream, SendStream, Side};
use serde::{Deserialize, Serialize};

use crate::{
    LinkInfo, PeerAddr, Refusal,
    addr::peer_id,
    error::DUPLICATE,
    frame::{self, FrameError},
    link::Link,
    shared::Shared,
};

/// The oldest and the latest protocol version that this release speaks.
const VERSIONS: [u32; 2] = [1, 1];
const MAX_HELLO: usize = 8 * 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    versions: [u32; 2],
    /// The names of the services that this end runs.
    features: Vec<String>,
    addr: PeerAddr,
    /// Random for each start, which tells a restarted peer from one that dialled twice.
    instance: u64,
    #[serde(with = "hex")]
    proof: [u8; 32],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Keep {}

/// Runs the dialler's half.
pub(crate) async fn greet(shared: &Arc<Shared>, conn: &Connection) -> Result<(), FrameError> {
    let (mut send, mut recv) = conn.open_bi().await.or(Err(FrameError::Ended))?;
    frame::write_value(&mut send, &Hello::new(shared, conn)?).await?;
    let hello: Hello = frame::read_value(&mut recv, MAX_HELLO).await?;
    if !hello.proves(&shared.proof_key, conn)? {
        return Err(FrameError::Refused(Refusal::WrongSecret));
    }
    let link = hello.admit(shared, conn).map_err(FrameError::Refused)?;
    settle(shared, link, send, recv).await
}

/// Runs the other half, for whichever of `clusters` the dialler belongs to. A stranger is told
/// nothing but why it is refused.
pub(crate) async fn answer<'a>(
    clusters: &'a [Arc<Shared>],
    conn: &Connection,
    chosen: &mut Option<&'a Arc<Shared>>,
) -> Result<(), FrameError> {
    let (mut send, mut recv) = conn.accept_bi().await.or(Err(FrameError::Ended))?;
    let hello: Hello = frame::read_value(&mut recv, MAX_HELLO).await?;
    *chosen = clusters.iter().find(|shared| hello.proves(&shared.proof_key, conn) == Ok(true));
    let shared = chosen.ok_or(FrameError::Refused(Refusal::WrongSecret))?;
    let link = hello.admit(shared, conn).map_err(FrameError::Refused)?;
    frame::write_value(&mut send, &Hello::new(shared, conn)?).await?;
    settle(shared, link, send, recv).await
}

async fn settle(
    shared: &Arc<Shared>,
    link: Arc<Link>,
    mut send: SendStream,
    mut recv: RecvStream,
) -> Result<(), FrameError> {
    let we_decide = shared.key.id() < link.peer();
    if !we_decide {
        let Keep {} = frame::read_value(&mut recv, MAX_HELLO).await?;
    }
    // An older connection of the same instance is one that the peer has given up on.
    let is_twin = |old: &Link| {
        we_decide && old.instance == link.instance && old.age() < shared.config.handshake_timeout
    };
    if !shared.install(&link, is_twin).map_err(FrameError::Refused)? {
        link.conn.close(DUPLICATE, b"duplicate");
    } else if we_decide {
        frame::write_value(&mut send, &Keep {}).await?;
    }
    Ok(())
}

impl Hello {
    fn new(shared: &Shared, conn: &Connection) -> Result<Self, FrameError> {
        Ok(Self {
            versions: VERSIONS,
            features: shared.services.names(),
            addr: shared.endpoint.addr().into(),
            instance: shared.instance,
            proof: shared.proof_key.mac(&[&session(conn)?, role(conn.side())]),
        })
    }

    fn proves(&self, key: &DerivedKey, conn: &Connection) -> Result<bool, FrameError> {
        Ok(key.verify(&[&session(conn)?, role(!conn.side())], &self.proof))
    }

    fn admit(self, shared: &Shared, conn: &Connection) -> Result<Arc<Link>, Refusal> {
        let ([oldest, latest], [our_oldest, our_latest]) = (self.versions, VERSIONS);
        if latest < our_oldest || oldest > our_latest {
            return Err(Refusal::UnsupportedVersion);
        }
        if self.addr.id() != peer_id(conn.remote_id()) {
            return Err(Refusal::Malformed);
        }
        shared.check_admission(self.addr.id())?;
        let info = LinkInfo { addr: self.addr, features: self.features };
        Ok(Link::new(conn.clone(), info, self.instance))
    }
}

/// A value that only the two ends of this TLS session share. A proof over it is worthless on any
/// other connection, so it can be neither replayed nor relayed.
fn session(conn: &Connection) -> Result<[u8; 32], FrameError> {
    let mut session = [0; 32];
    conn.export_keying_material(&mut session, b"EXPORTER-dunlin-proof", b"")
        .or(Err(FrameError::Ended))?;
    Ok(session)
}

/// Keeps an end from sending the other's proof back to it.
fn role(side: Side) -> &'static [u8] {
    match side {
        Side::Client => b"dialler",
        Side::Server => b"listener",
    }
}
