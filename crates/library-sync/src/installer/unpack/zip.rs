//! Reads zip.

use std::{
    fs::File,
    io::{BufReader, Read},
    path::Path,
    time::SystemTime,
};

use zip::{DateTime, ZipArchive, result::ZipError};

use super::{failure::UnpackError, sink::Sink};

/// The longest target of a link.
const MAX_TARGET: u64 = 4096;

pub(super) fn extract(file: File, sink: &mut Sink) -> Result<(), UnpackError> {
    let mut archive = ZipArchive::new(BufReader::new(file)).map_err(explain)?;
    for index in 0..archive.len() {
        if archive.by_index_raw(index).map_err(explain)?.encrypted() {
            return Err(UnpackError::encrypted());
        }
        let mut entry = archive.by_index(index).map_err(explain)?;
        // Some Windows programs write their own separator.
        let name = entry.name().map_err(explain)?.replace('\\', "/");
        let path = Path::new(&name);
        if name.ends_with('/') {
            sink.add_folder(path)?;
        } else if entry.is_symlink() {
            let mut target = String::new();
            entry.take(MAX_TARGET).read_to_string(&mut target).map_err(UnpackError::damaged)?;
            sink.add_link(path, &target)?;
        } else {
            let executable = entry.unix_mode().is_some_and(|mode| mode & 0o100 != 0);
            sink.begin_file(path, executable, entry.last_modified().and_then(local_time))?;
            sink.write_from(&mut entry).map_err(|error| error.at_entry(&name))?;
        }
    }
    Ok(())
}

/// A zip file does not say in which time zone it was made, so this machine's is taken.
fn local_time(time: DateTime) -> Option<SystemTime> {
    // The time prints in the form of ISO 8601, which is the simplest way to convert it.
    let civil: jiff::civil::DateTime = time.to_string().parse().ok()?;
    civil.to_zoned_datetime(jiff::tz::TimeZone::system()).ok()?.timestamp().try_into().ok()
}

fn explain(error: ZipError) -> UnpackError {
    match error {
        ZipError::UnsupportedArchive(_) | ZipError::CompressionMethodNotSupported(_) => {
            UnpackError::BadArchive(error.to_string())
        }
        _ => UnpackError::damaged(error),
    }
}
