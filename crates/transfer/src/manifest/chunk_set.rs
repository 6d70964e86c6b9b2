//! A set of a manifest's chunks, at one bit each. BitTorrent calls this a bitfield.

use std::iter;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::entries::ChunkIndex;

const WORD_BITS: usize = u64::BITS as usize;

/// A set of chunk numbers. When it is encoded, chunk 0 is the lowest bit of the first byte.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "Bytes", into = "Bytes")]
pub struct ChunkSet(Vec<u64>);

impl ChunkSet {
    pub(crate) fn contains(&self, chunk: ChunkIndex) -> bool {
        self.word(chunk / WORD_BITS) & bit_of(chunk) != 0
    }

    /// Adds a chunk, and returns whether it is new. The set grows to hold it, so the caller must
    /// bound any number that came from a peer.
    pub(crate) fn insert(&mut self, chunk: ChunkIndex) -> bool {
        let is_new = !self.contains(chunk);
        let index = chunk / WORD_BITS;
        if index >= self.0.len() {
            self.0.resize(index + 1, 0);
        }
        self.0[index] |= bit_of(chunk);
        is_new
    }

    pub(crate) fn remove(&mut self, chunk: ChunkIndex) {
        if let Some(word) = self.0.get_mut(chunk / WORD_BITS) {
            *word &= !bit_of(chunk);
        }
    }

    /// The chunks, in rising order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = ChunkIndex> {
        self.intersection(self)
    }

    /// The chunks that `other` has too, in rising order.
    pub(crate) fn intersection<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = ChunkIndex> {
        self.0.iter().enumerate().flat_map(|(index, word)| {
            set_bits(word & other.word(index)).map(move |bit| index * WORD_BITS + bit)
        })
    }

    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }
}

fn bit_of(chunk: ChunkIndex) -> u64 {
    1 << (chunk % WORD_BITS)
}

/// The positions of the bits that are set in `word`, the lowest first.
fn set_bits(mut word: u64) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        if word == 0 {
            return None;
        }
        let lowest = word.trailing_zeros() as usize;
        // This clears the lowest bit that is set.
        word &= word - 1;
        Some(lowest)
    })
}

impl FromIterator<ChunkIndex> for ChunkSet {
    fn from_iter<I: IntoIterator<Item = ChunkIndex>>(chunks: I) -> Self {
        let mut set = Self::default();
        for chunk in chunks {
            set.insert(chunk);
        }
        set
    }
}

impl From<ChunkSet> for Bytes {
    fn from(set: ChunkSet) -> Self {
        set.0.into_iter().flat_map(u64::to_le_bytes).collect()
    }
}

impl From<Bytes> for ChunkSet {
    fn from(bytes: Bytes) -> Self {
        let mut words = Vec::new();
        // A peer need not fill the last word.
        for piece in bytes.chunks(size_of::<u64>()) {
            let mut word = [0; size_of::<u64>()];
            word[..piece.len()].copy_from_slice(piece);
            words.push(u64::from_le_bytes(word));
        }
        Self(words)
    }
}
