//! tar, plain or in gzip or zstd.

use std::{
    cell::Cell,
    fs::File,
    io::{self, Read},
    time::{Duration, UNIX_EPOCH},
};

use tar::{Archive, Entry, EntryType};

use super::{Fault, Sink, format::Wrapping};

/// The most that is read of a long name or of extended attributes, which are held in memory, and of
/// the padding at the end.
const MAX_BETWEEN_FILES: u64 = 16 << 20;

pub(super) fn extract(file: File, wrapping: Wrapping, sink: &mut Sink) -> Result<(), Fault> {
    let allowance = Cell::new(MAX_BETWEEN_FILES);
    let mut archive =
        Archive::new(Rationed(wrapping.open(file).map_err(Fault::damaged)?, &allowance));
    for entry in archive.entries().map_err(Fault::damaged)? {
        let mut entry = entry.map_err(Fault::damaged)?;
        allowance.set(u64::MAX);
        add(&mut entry, sink)?;
        allowance.set(MAX_BETWEEN_FILES);
    }
    // The wrapping's checksum comes last. A whole archive ends in two blocks of zeros, of which the
    // first has been read.
    match io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(Fault::damaged)? {
        0 => Err(Fault::damaged("its end is missing")),
        _ => Ok(()),
    }
}

fn add(entry: &mut Entry<impl Read>, sink: &mut Sink) -> Result<(), Fault> {
    let (path, header) = (entry.path().map_err(Fault::damaged)?.into_owned(), entry.header());
    let executable = header.mode().is_ok_and(|mode| mode & 0o100 != 0);
    let modified = header.mtime().ok().and_then(|s| UNIX_EPOCH.checked_add(Duration::from_secs(s)));
    let target = entry.link_name().map_err(Fault::damaged)?.unwrap_or_default().into_owned();
    match header.entry_type() {
        EntryType::Directory => sink.folder(&path),
        EntryType::Regular if entry.path_bytes().ends_with(b"/") => sink.folder(&path),
        EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
            sink.begin_file(&path, executable, modified)?;
            let whole = sink.pour(entry)? == entry.size();
            whole.then_some(()).ok_or_else(|| Fault::damaged("its end is missing"))
        }
        EntryType::Symlink => sink.link(&path, &target.to_string_lossy()),
        EntryType::Link => sink.repeat(&path, &target, executable),
        EntryType::XGlobalHeader => Ok(()),
        _ => sink.skip(&path),
    }
}

/// Fails once more has been read than is allowed.
struct Rationed<'a>(Box<dyn Read>, &'a Cell<u64>);

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        let left = self.1.get().checked_sub(count as u64);
        self.1.set(left.ok_or_else(|| io::Error::other("it has over 16 MiB between two files"))?);
        Ok(count)
    }
}
