//! A cluster's secret as people type it.

use std::{fmt, str::FromStr};

use argon2::{Algorithm, Argon2, Params, Version};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::text::BYTE_ORDER_MARK;

// RFC 9106's setting for machines with little memory. Changing any of these, or the salt, gives
// every passphrase a different cluster.
const MEMORY_KIB: u32 = 64 * 1024;
const PASSES: u32 = 3;
const LANES: u32 = 4;
/// Fixed, since machines that have never met must arrive at the same secret.
const SALT: &[u8] = b"dunlin cluster passphrase 1";

/// A passphrase in normal form. `Debug` does not show it.
///
/// The same words give the same passphrase however they were typed or saved. Parsing drops white
/// space and a byte-order mark at either end, makes line ends uniform, and applies Unicode's NFKC.
#[derive(Clone, PartialEq, Eq)]
pub struct Passphrase(Zeroizing<String>);

/// The passphrase holds nothing but white space.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the passphrase is empty")]
#[non_exhaustive]
pub struct EmptyPassphrase;

impl Passphrase {
    /// Makes up a passphrase of 100 random bits that can be read aloud, to offer to a user.
    pub fn suggest() -> String {
        // This is Crockford's base32, which has no i, l, o or u since they are easily misread.
        const ALPHABET: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
        let mut groups = Vec::new();
        // Four groups of five letters, with five bits in each letter, make the 100 bits.
        for bytes in rand::random::<[[u8; 5]; 4]>() {
            let letters = bytes.map(|byte| ALPHABET[usize::from(byte) % ALPHABET.len()]);
            let group: String = letters.into_iter().map(char::from).collect();
            groups.push(group);
        }
        groups.join("-")
    }

    /// Derives the bytes of the cluster's secret with Argon2id.
    pub(crate) fn stretch(&self) -> [u8; 32] {
        let params = Params::new(MEMORY_KIB, PASSES, LANES, None).expect("the constants are valid");
        let mut secret = [0; 32];
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(self.0.as_bytes(), SALT, &mut secret)
            .expect("the salt and the output have valid lengths");
        secret
    }

    #[cfg(feature = "strength")]
    pub(crate) fn is_guessable(&self) -> bool {
        /// At a tenth of a second for each guess, this many take three thousand core-years.
        const ENOUGH_GUESSES: u64 = 1_000_000_000_000;

        // zxcvbn takes these as words that an attacker would try first.
        let obvious = ["dunlin", "passphrase", "correct horse battery staple"];
        zxcvbn::zxcvbn(&self.0, &obvious).guesses() < ENOUGH_GUESSES
    }

    /// Without an estimate, no passphrase can be trusted to be strong.
    #[cfg(not(feature = "strength"))]
    pub(crate) fn is_guessable(&self) -> bool {
        true
    }
}

impl FromStr for Passphrase {
    type Err = EmptyPassphrase;

    fn from_str(text: &str) -> Result<Self, EmptyPassphrase> {
        let trimmed = text.trim_matches(|c: char| c.is_whitespace() || c == BYTE_ORDER_MARK);
        if trimmed.is_empty() {
            return Err(EmptyPassphrase);
        }

        // The copy in between holds the passphrase too, so it is wiped as well.
        let unix_lines = Zeroizing::new(trimmed.replace("\r\n", "\n"));
        Ok(Self(Zeroizing::new(unix_lines.nfkc().collect())))
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passphrase(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typed(text: &str) -> Passphrase {
        text.parse().unwrap()
    }

    #[test]
    fn only_the_words_matter() {
        for saved in ["\u{FEFF}café noir\r\n", "  cafe\u{301} noir\t", "café\u{A0}noir\n\n"] {
            assert_eq!(typed(saved), typed("café noir"), "{saved:?}");
        }
        assert_ne!(typed("Café noir"), typed("café noir"));
        assert_eq!(" \u{FEFF}\n".parse::<Passphrase>(), Err(EmptyPassphrase));
    }

    #[cfg(feature = "strength")]
    #[test]
    fn common_choices_are_guessable_and_a_suggestion_is_not() {
        for weak in ["lanparty", "password123", "dunlin2026", "correct horse battery staple"] {
            assert!(typed(weak).is_guessable(), "{weak}");
        }
        assert!(!typed(&Passphrase::suggest()).is_guessable());
    }
}
