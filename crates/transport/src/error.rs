//! Why a connection was refused or ended, and how that is said on the wire.

use iroh::endpoint::{ConnectionError, VarInt};

/// The close code of a connection that is no longer needed.
pub(crate) const DONE: VarInt = VarInt::from_u32(0);
/// The close code of the spare connection, when two peers dialled each other at once.
pub(crate) const DUPLICATE: VarInt = VarInt::from_u32(1);

/// Why one end turned the other away. Both ends learn it, through the QUIC close code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The proof was not made with this cluster's secret, for this very connection.
    #[error("wrong secret (the two nodes are not in the same cluster)")]
    WrongSecret = 2,
    /// The two releases share no protocol version.
    #[error("version not supported (upgrade the older node)")]
    UnsupportedVersion = 3,
    /// The [`Admission`](crate::Admission) policy said no.
    #[error("not allowed (the key is not admitted)")]
    NotAllowed = 4,
    /// A limit on connections was reached.
    #[error("too many connections")]
    Busy = 5,
    /// A frame declared a length over the limit.
    #[error("a frame is over the size limit")]
    FrameTooLarge = 6,
    /// A frame was not what the protocol has in its place.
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

    pub(crate) fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }
}

/// A connection could not be made, or has ended.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// The peer turned us away.
    #[error("the peer refused: {0}")]
    RefusedByPeer(Refusal),
    /// We turned the peer away.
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

impl From<ConnectionError> for LinkError {
    fn from(error: ConnectionError) -> Self {
        match error {
            ConnectionError::ApplicationClosed(close) => {
                let code = close.error_code;
                match Refusal::ALL.into_iter().find(|refusal| refusal.code() == code) {
                    Some(refusal) => Self::RefusedByPeer(refusal),
                    None if [DONE, DUPLICATE].contains(&code) => Self::Closed,
                    None => Self::Failed(format!(
                        "the peer refused with code {code}, which only a later release knows"
                    )),
                }
            }
            ConnectionError::LocallyClosed => Self::Closed,
            ConnectionError::TimedOut => Self::TimedOut,
            // The text may hold a reason that the peer chose.
            other => Self::Failed(other.to_string().escape_debug().take(200).collect()),
        }
    }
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
