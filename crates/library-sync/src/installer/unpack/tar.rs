//! Reads tar, plain or compressed with gzip or zstd.

use std::{
    cell::Cell,
    fs::File,
    io::{self, Read},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use tar::{Archive, Entry, EntryType, Header};

use super::{failure::UnpackError, format::Compression, sink::Sink};

/// The most that is read outside the content of files. The reader holds long names and extended
/// attributes in memory, and the sink's limit does not see them, nor the padding at the end.
const MAX_BETWEEN_FILES: u64 = 16 << 20;

pub(super) fn extract(
    file: File,
    compression: Compression,
    sink: &mut Sink,
) -> Result<(), UnpackError> {
    let budget = Cell::new(MAX_BETWEEN_FILES);
    let source = compression.open(file).map_err(UnpackError::damaged)?;
    let mut archive = Archive::new(BudgetedReader { source, budget: &budget });
    for entry in archive.entries().map_err(UnpackError::damaged)? {
        let mut entry = entry.map_err(UnpackError::damaged)?;
        budget.set(u64::MAX);
        add(&mut entry, sink)?;
        budget.set(MAX_BETWEEN_FILES);
    }

    // The rest is read too, because the checksum of the compression comes last. A whole archive
    // ends in two blocks of zeros, of which only the first has been read.
    let rest =
        io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(UnpackError::damaged)?;
    if rest == 0 {
        return Err(UnpackError::damaged("its end is missing"));
    }
    Ok(())
}

fn add(entry: &mut Entry<impl Read>, sink: &mut Sink) -> Result<(), UnpackError> {
    let path = entry.path().map_err(UnpackError::damaged)?.into_owned();
    let target = entry.link_name().map_err(UnpackError::damaged)?.unwrap_or_default().into_owned();
    let header = entry.header();
    let executable = header.mode().is_ok_and(|mode| mode & 0o100 != 0);
    match header.entry_type() {
        EntryType::Directory => sink.add_folder(&path),
        // The oldest tar files mark a folder only by the slash at the end of its name.
        EntryType::Regular if entry.path_bytes().ends_with(b"/") => sink.add_folder(&path),
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
            sink.begin_file(&path, executable, modified(header))?;
            if sink.write_from(entry)? != entry.size() {
                return Err(UnpackError::damaged("its end is missing"));
            }
            Ok(())
        }
        EntryType::Symlink => sink.add_link(&path, &target.to_string_lossy()),
        EntryType::Link => sink.add_copy(&path, &target, executable),
        EntryType::XGlobalHeader => Ok(()),
        _ => sink.skip(&path),
    }
}

fn modified(header: &Header) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_secs(header.mtime().ok()?))
}

/// A reader that fails once more has been read than its budget, which its owner may change.
struct BudgetedReader<'a> {
    source: Box<dyn Read>,
    budget: &'a Cell<u64>,
}

impl Read for BudgetedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        let Some(left) = self.budget.get().checked_sub(count as u64) else {
            return Err(io::Error::other("it has over 16 MiB between two files"));
        };
        self.budget.set(left);
        Ok(count)
    }
}
