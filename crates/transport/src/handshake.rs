//! The first exchange on a connection, which turns it into a link or closes it.
//!
//! ```text
//! dialler                           listener
//!    | ----------- Hello ----------->  |   checks the proof, the version and the admission
//!    | <---------- Hello ------------  |
//!    |  checks the same                |
//!    | <---------- Keep ------------>  |   sent by the end with the lower id
//! ```
//!
//! Two peers may dial each other at once, and then have two connections. The end with the lower id
//! chooses: it sends [`Keep`] on one, and closes the other as a duplicate. No service sends before
//! that choice, so both ends keep the same connection and no message is lost.
//!
//! The dialler calls [`Handshaker::initiate`]. The listener calls [`read_greeting`], and then
//! [`Handshaker::respond`] on the cluster that it returns. After any error, and after giving up on
//! one of these calls, the caller must [`abort`](Handshaker::abort). The caller also sets the time
//! limit.

use std::{sync::Arc, time::Duration};

use iroh::endpoint::{Connection, RecvStream, SendStream};
use serde::{Deserialize, Serialize};

use crate::{
    LinkError, Refusal,
    addr::peer_id,
    demux::Demux,
    error::{DONE, DUPLICATE},
    frame::{self, FrameError},
    hello::{Credentials, Hello},
    link::Link,
    link_table::{Insertion, LinkTable},
    refusal_log::RefusalLog,
};

/// The largest frame of the handshake.
const MAX_FRAME: usize = 8 * 1024;

/// Says that this connection is the one to keep.
#[derive(Serialize, Deserialize)]
pub(crate) struct Keep {}

/// Runs the handshakes of one cluster, and starts the links that come of them.
pub(crate) struct Handshaker {
    credentials: Credentials,
    links: Arc<LinkTable>,
    refusals: Arc<RefusalLog>,
    demux: Arc<Demux>,
    handshake_timeout: Duration,
}

/// A dialler's [`Hello`] whose proof holds, with the stream on which to answer it.
pub(crate) struct Greeting {
    hello: Hello,
    send: SendStream,
    recv: RecvStream,
}

/// Reads the dialler's [`Hello`], and finds the one of `clusters` whose secret it proves.
///
/// Nothing is sent, so all that a stranger learns is why it is refused.
pub(crate) async fn read_greeting<'a>(
    clusters: &[&'a Handshaker],
    conn: &Connection,
) -> Result<(&'a Handshaker, Greeting), FrameError> {
    let (send, mut recv) = conn.accept_bi().await?;
    let hello: Hello = frame::read_value(&mut recv, MAX_FRAME).await?;

    for &cluster in clusters {
        if cluster.credentials.verify(&hello, conn) == Ok(true) {
            return Ok((cluster, Greeting { hello, send, recv }));
        }
    }
    Err(Refusal::WrongSecret.into())
}

impl Handshaker {
    pub(crate) fn new(
        credentials: Credentials,
        links: Arc<LinkTable>,
        refusals: Arc<RefusalLog>,
        demux: Demux,
        handshake_timeout: Duration,
    ) -> Self {
        Self { credentials, links, refusals, demux: Arc::new(demux), handshake_timeout }
    }

    /// Runs the dialler's half.
    pub(crate) async fn initiate(&self, conn: &Connection) -> Result<(), FrameError> {
        let (mut send, mut recv) = conn.open_bi().await?;
        frame::write_value(&mut send, &self.credentials.hello(conn)?).await?;

        let hello: Hello = frame::read_value(&mut recv, MAX_FRAME).await?;
        if !self.credentials.verify(&hello, conn)? {
            return Err(Refusal::WrongSecret.into());
        }
        let link = self.admit(hello, conn)?;

        self.keep_or_close(link, send, recv).await
    }

    /// Runs the rest of the listener's half.
    pub(crate) async fn respond(
        &self,
        conn: &Connection,
        greeting: Greeting,
    ) -> Result<(), FrameError> {
        let Greeting { hello, mut send, recv } = greeting;
        let link = self.admit(hello, conn)?;
        frame::write_value(&mut send, &self.credentials.hello(conn)?).await?;

        self.keep_or_close(link, send, recv).await
    }

    fn admit(&self, hello: Hello, conn: &Connection) -> Result<Arc<Link>, Refusal> {
        let link = hello.into_link(conn)?;
        self.links.check_admission(link.peer())?;
        Ok(link)
    }

    /// The last step of both halves: starts the link, or closes it as a duplicate.
    async fn keep_or_close(
        &self,
        link: Arc<Link>,
        mut send: SendStream,
        mut recv: RecvStream,
    ) -> Result<(), FrameError> {
        let we_choose = self.credentials.id() < link.peer();
        if !we_choose {
            // If the peer chooses another connection, it closes this one and the read fails.
            let Keep {} = frame::read_value(&mut recv, MAX_FRAME).await?;
        }

        // The end that does not choose always takes the link that it was told to keep.
        let prefer_old = |old: &Link| we_choose && self.is_duplicate(&link, old);
        match self.links.insert(&link, prefer_old)? {
            Insertion::Added { replaced } => {
                self.demux.spawn(link, replaced);
                if we_choose {
                    frame::write_value(&mut send, &Keep {}).await?;
                }
            }
            Insertion::NotNeeded => link.conn.close(DUPLICATE, b"duplicate"),
        }
        Ok(())
    }

    /// Whether the two links come from dials that overlapped.
    fn is_duplicate(&self, new: &Link, old: &Link) -> bool {
        // If the instance differs, the peer has restarted and the old link is dead. If the old link
        // is older than any handshake, the peer knew of it, and dialled because it had given it up.
        old.instance == new.instance && old.age() < self.handshake_timeout
    }

    /// Closes a connection whose handshake failed, reports it if it was a refusal, and returns why
    /// it ended.
    pub(crate) fn abort(&self, conn: &Connection, error: FrameError) -> LinkError {
        let error = match error {
            FrameError::Refused(refusal) => {
                refusal.close(conn);
                LinkError::RefusedHere(refusal)
            }
            FrameError::Ended => {
                // The peer may have ended only the stream, so the connection may still be open.
                let reason = conn.close_reason();
                conn.close(DONE, b"done");
                match reason {
                    Some(reason) => reason.into(),
                    None => LinkError::Closed,
                }
            }
        };

        self.refusals.report(peer_id(conn.remote_id()), &error);
        error
    }
}
