//! Cuts a file where its content says, so that an insertion moves no boundary far from it.
//!
//! Each cut depends on the one before, but two series of cuts that start apart soon meet. So the
//! segments of a large file are cut on all cores as if each began the file, and then stitched.

use std::{fs::File, io};

use fastcdc::v2020::FastCDC;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use crate::manifest::{Chunk, MAX_CHUNK, MIN_CHUNK, NORMAL_CHUNK};

const WINDOW: usize = 4 * MAX_CHUNK;
const SEGMENT: u64 = if cfg!(test) { 3 << 20 } else { 64 << 20 };

/// The chunks of a file's first `len` bytes, or only some once it is cancelled. `buffer` is scratch
/// space.
pub(super) fn chunks(
    file: &File,
    len: u64,
    buffer: &mut Vec<u8>,
    cancel: &CancellationToken,
) -> io::Result<Vec<Chunk>> {
    let end_of = |start: u64| len.min(start + SEGMENT);
    let segment = |buffer: &mut Vec<u8>, start| {
        cut(file, len, start, buffer, |offset| offset >= end_of(start) || cancel.is_cancelled())
    };
    if len <= SEGMENT {
        return Ok(segment(buffer, 0)?.into_iter().map(|(_, chunk)| chunk).collect());
    }
    let starts = Vec::from_iter((0..len).step_by(SEGMENT as usize));
    let guesses = starts.par_iter().copied().map_init(Vec::new, segment);
    let guesses: Vec<_> = guesses.collect::<io::Result<_>>()?;

    let mut whole = Vec::<(u64, Chunk)>::new();
    let next = |whole: &[(u64, Chunk)]| whole.last().map_or(0, |(at, c)| at + c.len() as u64);
    for (start, guess) in starts.into_iter().zip(guesses) {
        let find = |offset| guess.binary_search_by_key(&offset, |(at, _)| *at).ok();
        let meets = |at| find(at).is_some() || at >= end_of(start) || cancel.is_cancelled();
        whole.extend(cut(file, len, next(&whole), buffer, meets)?);
        whole.extend(find(next(&whole)).map_or(&[][..], |index| &guess[index..]));
    }
    Ok(whole.into_iter().map(|(_, chunk)| chunk).collect())
}

/// The chunks from `offset` on with their offsets, until one would start where it `is_done`.
fn cut(
    file: &File,
    len: u64,
    mut offset: u64,
    buffer: &mut Vec<u8>,
    is_done: impl Fn(u64) -> bool,
) -> io::Result<Vec<(u64, Chunk)>> {
    let (mut chunks, mut held) = (Vec::new(), 0);
    while offset < len && !is_done(offset) {
        let wanted = (len - offset).min(WINDOW as u64) as usize;
        buffer.resize(buffer.len().max(wanted), 0);
        read_at(file, &mut buffer[held..wanted], offset + held as u64)?;
        // A cut is final only if the chunker saw a whole chunk's length, or the end.
        let needed = if offset + wanted as u64 == len { 1 } else { MAX_CHUNK };
        let (window, mut start) = (&buffer[..wanted], 0);
        let cutter = FastCDC::new(window, MIN_CHUNK, NORMAL_CHUNK, MAX_CHUNK);
        while wanted - start >= needed && !is_done(offset) {
            let (_, end) = cutter.cut(start, wanted - start);
            chunks.push((offset, Chunk::of(&window[start..end])));
            (offset, start) = (offset + (end - start) as u64, end);
        }
        buffer.copy_within(start..wanted, 0);
        held = wanted - start;
    }
    Ok(chunks)
}

fn read_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        #[cfg(unix)]
        let read = std::os::unix::fs::FileExt::read_at(file, buffer, offset);
        #[cfg(windows)]
        let read = std::os::windows::fs::FileExt::seek_read(file, buffer, offset);
        match read {
            Ok(0) => return Err(io::Error::other("it changed while it was read")),
            Ok(count) => (buffer, offset) = (&mut buffer[count..], offset + count as u64),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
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
        let whole = FastCDC::new(&bytes, MIN_CHUNK, NORMAL_CHUNK, MAX_CHUNK);
        let whole: Vec<_> = whole.map(|c| Chunk::of(&bytes[c.offset..][..c.length])).collect();
        assert_eq!(cut(&bytes), whole);

        bytes.splice(..0, *b"xy");
        assert_eq!(cut(&bytes).iter().filter(|chunk| !whole.contains(chunk)).count(), 1);
    }
}
