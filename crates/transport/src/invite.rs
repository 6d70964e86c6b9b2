//! Invites: the secret and some members' addresses, as one pasteable ticket.
//!
//! A ticket is `dunlin`, and then in base32 a version byte, the invite as CBOR and a checksum.

use std::{fmt, str::FromStr};

use data_encoding::BASE32_NOPAD;
use dunlin_identity::{ClusterSecret, cbor};
use iroh_tickets::{ParseError, Ticket};
use serde::{Deserialize, Serialize};

use crate::PeerAddr;

const VERSION: u8 = 1;
const MAX_MEMBERS: usize = 4;
/// Without a checksum, one mistyped letter of the secret would silently found another cluster.
const CHECKSUM_LEN: usize = 4;
const BYTE_ORDER_MARK: char = '\u{FEFF}';

/// All that a newcomer needs to join a cluster. It holds the secret, so keep it just as private.
///
/// It prints as an iroh ticket, `dunlin…`. `Debug` does not show the secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invite {
    secret: ClusterSecret,
    members: Vec<PeerAddr>,
}

/// The text is no [`Invite`]. The message never repeats the text, which may hold most of a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidInvite {
    /// The text does not start with `dunlin`.
    #[error("that is not a ticket: a ticket starts with \"dunlin\"")]
    NotATicket,
    /// A letter is wrong, or a part is missing.
    #[error("the ticket is mistyped or cut short; copy the whole of it again")]
    Mistyped,
    /// A later release made the ticket.
    #[error("the ticket has format version {0}, which needs a later release of Dunlin")]
    TooNew(u8),
}

impl Invite {
    /// An invite to the cluster of `secret`, through the first four of `members`.
    pub fn new(secret: ClusterSecret, members: impl IntoIterator<Item = PeerAddr>) -> Self {
        Self { secret, members: members.into_iter().take(MAX_MEMBERS).collect() }
    }

    /// The cluster's secret.
    pub fn secret(&self) -> &ClusterSecret {
        &self.secret
    }

    /// The members to join through. One that answers is enough.
    pub fn members(&self) -> &[PeerAddr] {
        &self.members
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, InvalidInvite> {
        // The checksum comes first, so that a mistyped version is not taken for a later release.
        let (body, sum) = bytes.split_last_chunk().ok_or(InvalidInvite::Mistyped)?;
        if *sum != checksum(body) {
            return Err(InvalidInvite::Mistyped);
        }

        let (&version, encoded) = body.split_first().ok_or(InvalidInvite::Mistyped)?;
        if version != VERSION {
            return Err(InvalidInvite::TooNew(version));
        }
        cbor::decode(encoded).map_err(|_| InvalidInvite::Mistyped)
    }
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::hash(body);
    *hash.as_bytes().first_chunk().expect("a hash is longer than a checksum")
}

impl Ticket for Invite {
    const KIND: &'static str = "dunlin";

    fn encode_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        bytes.extend(cbor::encode(self));
        bytes.extend(checksum(&bytes));
        bytes
    }

    fn decode_bytes(bytes: &[u8]) -> Result<Self, ParseError> {
        Self::from_bytes(bytes).map_err(|_| ParseError::verification_failed("not a Dunlin invite"))
    }
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.encode_string())
    }
}

/// Letter case, and the white space and line breaks that pasting adds, make no difference.
impl FromStr for Invite {
    type Err = InvalidInvite;

    fn from_str(text: &str) -> Result<Self, InvalidInvite> {
        let text = text.replace(|c: char| c.is_whitespace() || c == BYTE_ORDER_MARK, "");
        // Tickets are printed in lower case, but the base32 decoder takes only upper case.
        let text = text.to_ascii_uppercase();

        let base32 = text.strip_prefix("DUNLIN").ok_or(InvalidInvite::NotATicket)?;
        let bytes = BASE32_NOPAD.decode(base32.as_bytes()).map_err(|_| InvalidInvite::Mistyped)?;
        Self::from_bytes(&bytes)
    }
}

#[cfg(test)]
mod tests {
    use dunlin_identity::NodeKey;
    use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

    use super::*;

    fn invite() -> Invite {
        let member = PeerAddr::new(NodeKey::from_bytes(&[1; 32]).id(), [([10, 0, 0, 1], 7).into()]);
        Invite::new(ClusterSecret::from_bytes([2; 32]), [member])
    }

    #[test]
    fn a_ticket_survives_wrapping_and_a_change_of_case() {
        let ticket = invite().to_string();
        assert_eq!(Invite::decode_string(&ticket).unwrap(), invite());
        let pasted = format!(" {}\r\n  {}\n", &ticket[..70], ticket[70..].to_uppercase());
        assert_eq!(pasted.parse(), Ok(invite()));
    }

    #[test]
    fn a_ticket_of_a_later_release_is_refused_by_name() {
        let bytes = [&[9, 0][..], &checksum(&[9, 0])].concat();
        assert_eq!(Invite::from_bytes(&bytes), Err(InvalidInvite::TooNew(9)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_wrong_letter_or_cut_is_noticed(at: Index, letter in "[a-z2-7]") {
            let ticket = invite().to_string();
            let prefix_len = Invite::KIND.len();
            let at = prefix_len + at.index(ticket.len() - prefix_len);
            let mistyped = format!("{}{letter}{}", &ticket[..at], &ticket[at + 1..]);
            prop_assume!(mistyped != ticket);
            prop_assert_eq!(mistyped.parse::<Invite>(), Err(InvalidInvite::Mistyped));
            prop_assert_eq!(ticket[..at].parse::<Invite>(), Err(InvalidInvite::Mistyped));
        }
    }
}
