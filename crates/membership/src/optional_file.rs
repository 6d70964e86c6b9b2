//! Reads a file that the node can do without, which `peers.json` and `scores.cbor` are.
//!
//! A damaged file must not keep the node from starting, and must not be overwritten either. So it
//! is set aside under a new name. A file of a later release is not damaged, and is left where it
//! is.

use std::{
    error::Error,
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use serde::Deserialize;

use crate::identity::store::StoreError;

/// The version of both formats that this release reads and writes.
pub(crate) const VERSION: u32 = 1;

/// The part that every later format has too.
#[derive(Deserialize)]
pub(crate) struct Header {
    version: u32,
}

/// Returns what `parse` makes of the file, or `None` if the file is missing or was set aside.
///
/// It fails if the file cannot be read or renamed, or if its header says that a later release wrote
/// it.
pub(crate) fn load_or_set_aside<T>(
    path: &Path,
    parse_header: impl FnOnce(&[u8]) -> Option<Header>,
    parse: impl FnOnce(&[u8]) -> Result<T, Box<dyn Error>>,
) -> Result<Option<T>, StoreError> {
    let io_error = |cause| StoreError::Io { path: path.to_owned(), cause };
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
        Err(cause) => return Err(io_error(cause)),
    };

    // The version is read first, because `parse` would take a later format for damage.
    if let Some(Header { version }) = parse_header(&bytes)
        && version > VERSION
    {
        return Err(StoreError::TooNew { path: path.to_owned(), version });
    }

    match parse(&bytes) {
        Ok(value) => Ok(Some(value)),
        Err(reason) => {
            let aside = unused_name(path);
            fs::rename(path, &aside).map_err(io_error)?;
            tracing::warn!(
                "cannot read {} ({reason}); it is kept as {}",
                path.display(),
                aside.display()
            );
            Ok(None)
        }
    }
}

/// The first of `PATH.damaged-1`, `PATH.damaged-2` and so on that does not exist.
fn unused_name(path: &Path) -> PathBuf {
    let mut names = (1..).map(|number: u64| path.with_added_extension(format!("damaged-{number}")));
    names.find(|name| !name.exists()).expect("some number is free")
}
