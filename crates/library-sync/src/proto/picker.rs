//! Which chunks to ask a partner for: the rarest first, and otherwise in the order of the files.

use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use super::{ChunkSet, wire::Stripe};
use crate::{manifest::ChunkIndex, wire::MAX_BATCH_CHUNKS};

/// Stripes are made of blocks, which are runs of chunks of at least this many bytes.
const BLOCK_BYTES: usize = 128 << 10;
/// How many of a partner's first useful chunks are compared for their rarity. Looking no further
/// keeps the disks at both ends reading and writing nearly in order.
const WINDOW: usize = MAX_BATCH_CHUNKS;

#[derive(Debug)]
pub(super) struct Picker {
    lengths: Vec<usize>,
    blocks: Vec<u32>,
    /// What is missing and not yet asked for.
    open: ChunkSet,
    /// For each chunk, how many partners that are still downloading have it.
    copies: Vec<u8>,
    /// Those that no partner has, and that no complete holder has given to another.
    fresh: ChunkSet,
}

impl Picker {
    pub(super) fn new(lengths: Vec<usize>, missing: &[ChunkIndex]) -> Self {
        let blocks = lengths.iter().scan((0, 0), |(block, filled), len| {
            if *filled >= BLOCK_BYTES {
                (*block, *filled) = (*block + 1, 0);
            }
            *filled += len;
            Some(*block)
        });
        let open = missing.iter().copied().filter(|chunk| *chunk < lengths.len()).collect();
        let (blocks, copies) = (blocks.collect(), vec![0; lengths.len()]);
        Self { fresh: (0..lengths.len()).collect(), lengths, blocks, open, copies }
    }

    pub(super) fn count(&self) -> usize {
        self.lengths.len()
    }

    pub(super) fn bytes_in(&self, chunks: &[ChunkIndex]) -> usize {
        chunks.iter().map(|chunk| self.lengths[*chunk]).sum()
    }

    pub(super) fn is_open(&self, chunk: ChunkIndex) -> bool {
        self.open.contains(chunk)
    }

    pub(super) fn has_open(&self) -> bool {
        self.open.iter().next().is_some()
    }

    pub(super) fn reopen(&mut self, chunk: ChunkIndex) {
        self.open.insert(chunk);
    }

    pub(super) fn add_copy(&mut self, chunk: ChunkIndex) {
        self.copies[chunk] += 1;
        self.fresh.remove(chunk);
    }

    pub(super) fn remove_copy(&mut self, chunk: ChunkIndex) {
        self.copies[chunk] -= 1;
    }

    pub(super) fn note_given(&mut self, chunks: impl Iterator<Item = ChunkIndex>) {
        chunks.for_each(|chunk| self.fresh.remove(chunk));
    }

    /// Takes about `bytes` of the open chunks from a partner that `has` these, or else all.
    pub(super) fn pick(
        &mut self,
        has: Option<&ChunkSet>,
        stripe: Stripe,
        bytes: usize,
        rng: &mut Xoshiro256PlusPlus,
    ) -> Vec<ChunkIndex> {
        let mut chunks = match has {
            Some(has) => self.rarest(self.open.and(has), stripe, bytes),
            None => self.fresh(stripe, bytes, rng),
        };
        if chunks.is_empty() && has.is_none() {
            chunks = self.rarest(self.open.iter(), stripe, bytes);
        }
        chunks.sort_unstable();
        chunks.iter().for_each(|chunk| self.open.remove(*chunk));
        chunks
    }

    /// What only a complete holder can give: first this seat's stripe, and then what the other seats
    /// have not come to. They all turn to that at once, so each begins at a random place.
    fn fresh(&self, stripe: Stripe, bytes: usize, rng: &mut Xoshiro256PlusPlus) -> Vec<ChunkIndex> {
        let fresh = || self.open.and(&self.fresh);
        let own = self.batch(fresh().filter(|chunk| stripe.contains(self.blocks[*chunk])), bytes);
        if !own.is_empty() {
            return own;
        }
        let start = rng.random_range(0..fresh().take(WINDOW).count().max(1));
        self.batch(fresh().skip(start), bytes)
    }

    fn rarest(
        &self,
        useful: impl Iterator<Item = ChunkIndex>,
        stripe: Stripe,
        bytes: usize,
    ) -> Vec<ChunkIndex> {
        let mut window = Vec::from_iter(useful.take(WINDOW));
        window.sort_by_key(|chunk| (self.copies[*chunk], !stripe.contains(self.blocks[*chunk])));
        self.batch(window.into_iter(), bytes)
    }

    /// The first of `chunks`, and as many more as fit.
    fn batch(&self, chunks: impl Iterator<Item = ChunkIndex>, bytes: usize) -> Vec<ChunkIndex> {
        let mut total = 0;
        let fits = |chunk: &ChunkIndex| {
            total += self.lengths[*chunk];
            total <= bytes || total == self.lengths[*chunk]
        };
        chunks.take(MAX_BATCH_CHUNKS).take_while(fits).collect()
    }
}
