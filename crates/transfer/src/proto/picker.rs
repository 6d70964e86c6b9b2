//! Which chunks to ask a partner for.
//!
//! A partner that is still downloading is asked for its rarest chunks first, as in BitTorrent. A
//! complete partner is asked first for chunks that nobody else can give, as in BitTorrent's
//! super-seeding. Both keep nearly to the order of the files, which the disks at both ends prefer.

use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use super::{io::MAX_BATCH_CHUNKS, message::Stripe};
use crate::manifest::{ChunkIndex, ChunkSet};

/// Stripes are made of blocks, which are runs of chunks with at least this many bytes. Small files
/// that lie together thus go to the same downloader.
const BLOCK_BYTES: usize = 128 << 10;
/// Only so many of a partner's first useful chunks are compared for their rarity.
const WINDOW: usize = MAX_BATCH_CHUNKS;

#[derive(Debug)]
pub(super) struct Picker {
    /// The length of each chunk.
    lengths: Vec<usize>,
    /// The block of each chunk.
    blocks: Vec<u32>,
    /// The chunks that are missing, and that no request is under way for.
    wanted: ChunkSet,
    /// For each chunk, how many of the partners that are still downloading have it.
    availability: Vec<u8>,
    /// The chunks that, as far as this node knows, have not yet left the complete holders.
    unspread: ChunkSet,
}

impl Picker {
    pub(super) fn new(lengths: Vec<usize>, missing: &[ChunkIndex]) -> Self {
        let count = lengths.len();
        Self {
            blocks: blocks_of(&lengths),
            lengths,
            wanted: missing.iter().copied().filter(|chunk| *chunk < count).collect(),
            availability: vec![0; count],
            unspread: (0..count).collect(),
        }
    }

    /// How many chunks the content has.
    pub(super) fn chunk_count(&self) -> usize {
        self.lengths.len()
    }

    pub(super) fn bytes_in(&self, chunks: &[ChunkIndex]) -> usize {
        chunks.iter().map(|chunk| self.lengths[*chunk]).sum()
    }

    pub(super) fn is_wanted(&self, chunk: ChunkIndex) -> bool {
        self.wanted.contains(chunk)
    }

    /// Whether every missing chunk has been asked for. BitTorrent calls this the endgame.
    pub(super) fn is_endgame(&self) -> bool {
        self.wanted.iter().next().is_none()
    }

    /// The request for this chunk came to nothing.
    pub(super) fn want_again(&mut self, chunk: ChunkIndex) {
        self.wanted.insert(chunk);
    }

    /// A partner that is downloading has this chunk.
    pub(super) fn add_copy(&mut self, chunk: ChunkIndex) {
        self.availability[chunk] += 1;
        self.unspread.remove(chunk);
    }

    /// A partner that had this chunk is one no longer.
    pub(super) fn remove_copy(&mut self, chunk: ChunkIndex) {
        self.availability[chunk] -= 1;
    }

    /// A complete holder has given these chunks to other downloaders.
    pub(super) fn note_given(&mut self, chunks: impl IntoIterator<Item = ChunkIndex>) {
        for chunk in chunks {
            self.unspread.remove(chunk);
        }
    }

    /// Takes about `bytes` of the wanted chunks, in rising order, for a request to a partner. The
    /// partner `has` these chunks, or else all.
    pub(super) fn pick(
        &mut self,
        has: Option<&ChunkSet>,
        stripe: Stripe,
        bytes: usize,
        rng: &mut Xoshiro256PlusPlus,
    ) -> Vec<ChunkIndex> {
        let mut chunks = match has {
            Some(has) => self.rarest_first(self.wanted.intersection(has), stripe, bytes),
            None => self.unspread_first(stripe, bytes, rng),
        };
        chunks.sort_unstable();
        for chunk in &chunks {
            self.wanted.remove(*chunk);
        }
        chunks
    }

    /// Picks for a complete partner.
    fn unspread_first(
        &self,
        stripe: Stripe,
        bytes: usize,
        rng: &mut Xoshiro256PlusPlus,
    ) -> Vec<ChunkIndex> {
        let unspread = || self.wanted.intersection(&self.unspread);
        let in_stripe = unspread().filter(|chunk| stripe.contains(self.blocks[*chunk]));
        let batch = self.batch(in_stripe, bytes);
        if !batch.is_empty() {
            return batch;
        }

        // This node's stripe is done, so it helps with what the other seats have not come to. The
        // faster seats all turn to that at once, so each begins at a random place.
        let choices = unspread().take(WINDOW).count().max(1);
        let batch = self.batch(unspread().skip(rng.random_range(0..choices)), bytes);
        if !batch.is_empty() {
            return batch;
        }
        self.rarest_first(self.wanted.iter(), stripe, bytes)
    }

    fn rarest_first(
        &self,
        useful: impl Iterator<Item = ChunkIndex>,
        stripe: Stripe,
        bytes: usize,
    ) -> Vec<ChunkIndex> {
        let mut window: Vec<_> = useful.take(WINDOW).collect();
        // Among equally rare chunks those of our stripe go first. The sort is stable, so the rest
        // stay in the order of the files.
        window.sort_by_key(|&chunk| {
            let is_outside_stripe = !stripe.contains(self.blocks[chunk]);
            (self.availability[chunk], is_outside_stripe)
        });
        self.batch(window.into_iter(), bytes)
    }

    /// The first of `chunks`, and as many more as fit in `bytes`.
    fn batch(&self, chunks: impl Iterator<Item = ChunkIndex>, bytes: usize) -> Vec<ChunkIndex> {
        let mut batch = Vec::new();
        let mut total = 0;
        for chunk in chunks.take(MAX_BATCH_CHUNKS) {
            total += self.lengths[chunk];
            if total > bytes && !batch.is_empty() {
                break;
            }
            batch.push(chunk);
        }
        batch
    }
}

/// The number of each chunk's block.
fn blocks_of(lengths: &[usize]) -> Vec<u32> {
    let mut blocks = Vec::with_capacity(lengths.len());
    let mut block = 0;
    let mut filled = 0;
    for len in lengths {
        if filled >= BLOCK_BYTES {
            block += 1;
            filled = 0;
        }
        filled += len;
        blocks.push(block);
    }
    blocks
}
