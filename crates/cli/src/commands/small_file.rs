//! Reads a file that is to become one message or one value.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result};

/// The file's bytes, or `None` if it has more than `limit`. A larger file is not read to its end.
pub(super) fn read(path: &Path, limit: usize) -> Result<Option<Vec<u8>>> {
    let failed = || format!("cannot read {}", path.display());
    let file = File::open(path).with_context(failed)?;

    let mut bytes = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut bytes).with_context(failed)?;
    if bytes.len() > limit {
        return Ok(None);
    }
    Ok(Some(bytes))
}
