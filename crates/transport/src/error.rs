//! Why a connection was refused or ended, and why a message was not sent.

use iroh::endpoint::{Connection, ConnectionError, VarInt};

/// The close code of a connection that is no longer needed.
pub(crate) const DONE: VarInt = VarInt::from_u32(0);
/// The close code of the spare connection, when two peers dialled each other at once.
pub(crate) const DUPLICATE: VarInt = VarInt::from_u32(1);

/// The most characters of a peer's own text that go into an error.
const MAX_REASON_CHARS: usize = 200;

/// Why one end turned the other away. Both ends learn it, through the QUIC close code.
// The discriminants are those close codes, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The proof was not made with this cluster's secret, for this very connection.
    #[error("wrong secret (the two nodes are not in the same cluster)")]
    WrongSecret = 2,
    /// The two releases share no protocol version.
    #[error("version not supported (upgrade the older node)")]
    UnsupportedVersion = 3,
    /// The [`Admission`](crate::Admission) policy does not admit the key.
    #[error("not allowed (the key is not admitted)")]
    NotAllowed = 4,
    /// A limit on connections was reached.
    #[error("too many connections")]
    Busy = 5,
    /// A frame declared a length over the limit.
    #[error("a frame is over the size limit")]
    FrameTooLarge = 6,
    /// A frame did not hold what the protocol expects at that point.
    #[error("a frame is malformed")]
    Malformed = 7,
    /// The secret was not proved in time.
    #[error("the secret was not proved in time")]
    TooSlow = 8,
    /// A message named an author who had not signed it.
    #[error("a message has a forged author")]
    Forged = 9,
}

impl Refusal {
    const ALL: [Self; 8] = [
        Self::WrongSecret,
        Self::UnsupportedVersion,
        Self::NotAllowed,
        Self::Busy,
        Self::FrameTooLarge,
        Self::Malformed,
        Self::TooSlow,
        Self::Forged,
    ];

    fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }

    /// Closes `conn` with this refusal's code and text.
    pub(crate) fn close(self, conn: &Connection) {
        conn.close(self.code(), self.to_string().as_bytes());
    }
}

/// A connection could not be made, or has ended.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// The peer refused this node.
    #[error("the peer refused: {0}")]
    RefusedByPeer(Refusal),
    /// This node refused the peer.
    #[error("refused here: {0}")]
    RefusedHere(Refusal),
    /// The peer did not answer, or stopped answering.
    #[error("no answer")]
    TimedOut,
    /// One end hung up on purpose.
    #[error("the connection was closed")]
    Closed,
    /// iroh gave up, or an answer was not understood, for the reason given.
    #[error("{0}")]
    Failed(String),
}

impl LinkError {
    /// What the peer meant by closing the connection with `code`.
    fn from_close_code(code: VarInt) -> Self {
        if code == DONE || code == DUPLICATE {
            return Self::Closed;
        }
        match Refusal::ALL.into_iter().find(|refusal| refusal.code() == code) {
            Some(refusal) => Self::RefusedByPeer(refusal),
            None => Self::Failed(format!(
                "the peer refused with code {code}, which only a later release knows"
            )),
        }
    }
}

impl From<ConnectionError> for LinkError {
    fn from(error: ConnectionError) -> Self {
        match error {
            ConnectionError::ApplicationClosed(close) => Self::from_close_code(close.error_code),
            ConnectionError::LocallyClosed => Self::Closed,
            ConnectionError::TimedOut => Self::TimedOut,
            other => {
                // The text may hold a reason that the peer chose, so it is escaped and cut.
                Self::Failed(other.to_string().escape_debug().take(MAX_REASON_CHARS).collect())
            }
        }
    }
}

/// A message was not queued.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// It is over [`Service::max_frame`](crate::Service::max_frame).
    #[error("the message is over the service's size limit")]
    TooLarge,
    /// [`Service::max_backlog`](crate::Service::max_backlog) bytes already wait for this peer.
    #[error("the peer is too far behind")]
    Backlogged,
}

#[cfg(test)]
mod tests {
    use iroh::endpoint::ApplicationClose;

    use super::*;

    #[test]
    fn a_refusal_of_a_later_release_is_not_taken_for_a_goodbye() {
        let close = ApplicationClose { error_code: VarInt::from_u32(99), reason: "".into() };
        let error = LinkError::from(ConnectionError::ApplicationClosed(close));
        assert!(error.to_string().contains("refused with code 99"), "{error}");
    }
}
