//! A set of a manifest's chunks, at one bit each.

use std::iter;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::manifest::ChunkIndex;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "Bytes", into = "Bytes")]
pub(crate) struct ChunkSet(Vec<u64>);

impl ChunkSet {
    pub(crate) fn contains(&self, chunk: ChunkIndex) -> bool {
        self.word(chunk / 64) >> (chunk % 64) & 1 == 1
    }

    /// Returns whether it is new.
    pub(super) fn insert(&mut self, chunk: ChunkIndex) -> bool {
        let is_new = !self.contains(chunk);
        self.0.resize(self.0.len().max(chunk / 64 + 1), 0);
        self.0[chunk / 64] |= 1 << (chunk % 64);
        is_new
    }

    pub(super) fn remove(&mut self, chunk: ChunkIndex) {
        self.0.get_mut(chunk / 64).into_iter().for_each(|word| *word &= !(1 << (chunk % 64)));
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = ChunkIndex> {
        self.and(self)
    }

    /// Those that `other` has too, in rising order.
    pub(super) fn and<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = ChunkIndex> {
        let words = self.0.iter().enumerate().map(|(at, word)| (at, word & other.word(at)));
        words.filter(|(_, word)| *word != 0).flat_map(|(at, word)| {
            let rests = iter::successors(Some(word), |w| Some(w & (w - 1)).filter(|w| *w != 0));
            rests.map(move |rest| at * 64 + rest.trailing_zeros() as usize)
        })
    }

    fn word(&self, at: usize) -> u64 {
        self.0.get(at).copied().unwrap_or(0)
    }
}

impl FromIterator<ChunkIndex> for ChunkSet {
    fn from_iter<I: IntoIterator<Item = ChunkIndex>>(chunks: I) -> Self {
        let mut set = Self::default();
        chunks.into_iter().for_each(|chunk| _ = set.insert(chunk));
        set
    }
}

/// Chunk 0 is the lowest bit of the first byte.
impl From<ChunkSet> for Bytes {
    fn from(set: ChunkSet) -> Self {
        set.0.into_iter().flat_map(u64::to_le_bytes).collect()
    }
}

impl From<Bytes> for ChunkSet {
    fn from(bytes: Bytes) -> Self {
        let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte));
        Self(bytes.chunks(8).map(word).collect())
    }
}
