//! What the rendezvous and its driver say to each other about BEP 44 mutable items.

use std::fmt;

/// Tells the gets and puts apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(super) u64);

/// Names one mutable item. `Debug` does not show it, since whoever has it can write the item.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Slot {
    /// The seed of the item's ed25519 signing key.
    pub seed: [u8; 32],
    /// The item's salt.
    pub salt: [u8; 32],
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Slot(..)")
    }
}

/// What a slot holds.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Value {
    /// The sequence number. A higher one replaces a lower. Of two values with the same number, a
    /// DHT node may keep either.
    pub seq: i64,
    /// A sealed record, of at most 996 bytes.
    pub bytes: Vec<u8>,
}

impl Value {
    /// These bytes at this sequence number.
    pub fn new(seq: i64, bytes: Vec<u8>) -> Self {
        Self { seq, bytes }
    }
}
