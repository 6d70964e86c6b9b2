//! Cuts a file where its content says, so that an insertion moves no boundary far from it.

use std::io::{self, Read};

use fastcdc::v2020::FastCDC;

use crate::manifest::{Chunk, MAX_CHUNK, MEAN_CHUNK, MIN_CHUNK};

const WINDOW: usize = 4 * MAX_CHUNK;

/// The chunks of all that `source` yields, or `None` once `cancelled`. `buffer` is scratch space.
pub(super) fn chunks(
    mut source: impl Read,
    buffer: &mut Vec<u8>,
    cancelled: impl Fn() -> bool,
) -> io::Result<Option<Vec<Chunk>>> {
    let mut chunks = Vec::new();
    buffer.clear();
    while !cancelled() {
        source.by_ref().take((WINDOW - buffer.len()) as u64).read_to_end(buffer)?;
        let at_end = buffer.len() < WINDOW;
        // A cut is final only if the chunker saw a whole chunk's length, or the end.
        let needed = if at_end { 1 } else { MAX_CHUNK };
        let (cutter, mut start) = (FastCDC::new(buffer, MIN_CHUNK, MEAN_CHUNK, MAX_CHUNK), 0);
        while buffer.len() - start >= needed {
            let (_, end) = cutter.cut(start, buffer.len() - start);
            chunks.push(Chunk::of(&buffer[start..end]));
            start = end;
        }
        if at_end {
            return Ok(Some(chunks));
        }
        buffer.drain(..start);
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(bytes: &[u8]) -> Vec<Chunk> {
        chunks(bytes, &mut Vec::new(), || false).unwrap().unwrap()
    }

    #[test]
    fn the_window_does_not_show_and_an_insertion_changes_one_chunk() {
        let mut bytes = vec![0; 2 * WINDOW + 12_345];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let whole = FastCDC::new(&bytes, MIN_CHUNK, MEAN_CHUNK, MAX_CHUNK);
        let whole: Vec<_> = whole.map(|c| Chunk::of(&bytes[c.offset..][..c.length])).collect();
        assert_eq!(cut(&bytes), whole);

        bytes.splice(..0, *b"xy");
        assert_eq!(cut(&bytes).iter().filter(|chunk| !whole.contains(chunk)).count(), 1);
    }
}
