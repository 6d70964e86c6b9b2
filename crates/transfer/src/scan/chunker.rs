//! Cuts a file into chunks with FastCDC, and hashes them.
//!
//! The content decides where the cuts fall, so an insertion moves no cut that is far from it.
//!
//! Each cut depends on the one before, which would tie a file to one core. But two series of cuts
//! that start at different places soon hit the same cut, and are equal from there on. So the
//! segments of a large file are cut on all cores, each as if it began the file. Then one thread
//! carries the true series across each border, until it meets the series of the next segment.

use std::{fs::File, io};

use fastcdc::v2020::FastCDC;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use crate::{
    disk::read_exact_at,
    manifest::{Chunk, MAX_CHUNK, MIN_CHUNK, NORMAL_CHUNK},
};

/// How much of a file is in memory at a time, on each thread.
const WINDOW: usize = 4 * MAX_CHUNK;
/// How much of a large file one thread takes at a time.
const SEGMENT: u64 = if cfg!(test) { 3 << 20 } else { 64 << 20 };

/// A chunk, with its position in the file.
#[derive(Clone, Copy)]
struct Piece {
    offset: u64,
    chunk: Chunk,
}

/// The chunks of a file's first `len` bytes. `buffer` is scratch space, which small files share.
///
/// Once it is cancelled it returns only some of the chunks, so the caller must check for that.
pub(super) fn chunks(
    file: &File,
    len: u64,
    buffer: &mut Vec<u8>,
    cancel: &CancellationToken,
) -> io::Result<Vec<Chunk>> {
    let chunker = Chunker { file, len, cancel };
    let pieces = match len <= SEGMENT {
        true => chunker.cut_segment(0, buffer)?,
        false => chunker.cut_in_parallel(buffer)?,
    };
    Ok(pieces.into_iter().map(|piece| piece.chunk).collect())
}

struct Chunker<'a> {
    file: &'a File,
    len: u64,
    cancel: &'a CancellationToken,
}

impl Chunker<'_> {
    fn cut_in_parallel(&self, buffer: &mut Vec<u8>) -> io::Result<Vec<Piece>> {
        let starts: Vec<u64> = (0..self.len).step_by(SEGMENT as usize).collect();
        let segments: Vec<Vec<Piece>> = starts
            .par_iter()
            .map_init(Vec::new, |buffer, start| self.cut_segment(*start, buffer))
            .collect::<io::Result<_>>()?;

        let mut pieces = Vec::new();
        for (start, segment) in starts.into_iter().zip(segments) {
            let find = |offset| segment.binary_search_by_key(&offset, |piece| piece.offset).ok();
            // In content such as zeros the two series never meet, and the segment is cut again.
            let should_stop = |offset| find(offset).is_some() || offset >= start + SEGMENT;
            pieces.extend(self.cut(end_of(&pieces), buffer, should_stop)?);
            if let Some(first_shared) = find(end_of(&pieces)) {
                pieces.extend(&segment[first_shared..]);
            }
        }
        Ok(pieces)
    }

    /// Cuts as if the file began at `start`. The last piece may reach into the next segment.
    fn cut_segment(&self, start: u64, buffer: &mut Vec<u8>) -> io::Result<Vec<Piece>> {
        self.cut(start, buffer, |offset| offset >= start + SEGMENT)
    }

    /// Cuts from `offset` on, until the file ends or `should_stop` at the start of a piece.
    fn cut(
        &self,
        mut offset: u64,
        buffer: &mut Vec<u8>,
        should_stop: impl Fn(u64) -> bool,
    ) -> io::Result<Vec<Piece>> {
        let should_stop = |offset| should_stop(offset) || self.cancel.is_cancelled();
        let mut pieces = Vec::new();
        // So many bytes at the start of the buffer are left over from the last window.
        let mut carried = 0;

        while offset < self.len && !should_stop(offset) {
            let window_len = (self.len - offset).min(WINDOW as u64) as usize;
            buffer.resize(buffer.len().max(window_len), 0);
            read_exact_at(self.file, &mut buffer[carried..window_len], offset + carried as u64)?;

            // A cut is final only if FastCDC could look as far as a chunk may reach, or to the end
            // of the file. Otherwise the size of the window would show in the cuts.
            let reaches_end = offset + window_len as u64 == self.len;
            let lookahead = if reaches_end { 1 } else { MAX_CHUNK };

            let window = &buffer[..window_len];
            let cutter = FastCDC::new(window, MIN_CHUNK, NORMAL_CHUNK, MAX_CHUNK);
            let mut start = 0;
            while window_len - start >= lookahead && !should_stop(offset) {
                let (_, end) = cutter.cut(start, window_len - start);
                pieces.push(Piece { offset, chunk: Chunk::of(&window[start..end]) });
                offset += (end - start) as u64;
                start = end;
            }

            buffer.copy_within(start..window_len, 0);
            carried = window_len - start;
        }
        Ok(pieces)
    }
}

/// The position in the file that follows the last piece.
fn end_of(pieces: &[Piece]) -> u64 {
    pieces.last().map_or(0, |last| last.offset + last.chunk.len() as u64)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn cut(bytes: &[u8]) -> Vec<Chunk> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        chunks(&file, bytes.len() as u64, &mut Vec::new(), &CancellationToken::new()).unwrap()
    }

    #[test]
    fn windows_and_segments_do_not_show_and_an_insertion_changes_one_chunk() {
        let mut bytes = vec![0; 5 * WINDOW + 12_345];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        // In zeros, cuts that start apart never meet.
        bytes[WINDOW..3 * WINDOW].fill(0);
        let whole: Vec<_> = FastCDC::new(&bytes, MIN_CHUNK, NORMAL_CHUNK, MAX_CHUNK)
            .map(|cut| Chunk::of(&bytes[cut.offset..][..cut.length]))
            .collect();
        assert_eq!(cut(&bytes), whole);

        bytes.splice(..0, *b"xy");
        assert_eq!(cut(&bytes).iter().filter(|chunk| !whole.contains(chunk)).count(), 1);
    }
}
