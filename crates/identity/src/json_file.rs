//! Small versioned JSON files that are replaced atomically and readable by their owner alone.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{store::StoreError, text};

/// The content of a stored file. It must serialize as a JSON object, to which a field `version` is
/// added.
pub trait Stored: Serialize + DeserializeOwned {
    /// The format that this release writes, and the latest that it reads.
    ///
    /// An older release skips a field that it does not know, and drops it when it writes the file.
    /// So a new field needs a new version only if it must not be lost.
    const VERSION: u32;
}

/// Reads the file at `path`, or returns `None` if there is none.
pub fn load<T: Stored>(path: &Path) -> Result<Option<T>, StoreError> {
    match fs::read(path) {
        Ok(bytes) => decode(path, &bytes).map(Some),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(StoreError::Io { path: path.to_owned(), cause }),
    }
}

/// Replaces the file at `path`. After a crash it holds the whole old value or the whole new one.
pub fn save<T: Stored>(path: &Path, value: &T) -> Result<(), StoreError> {
    replace(path, &encode(value)).map_err(|cause| StoreError::Io { path: path.to_owned(), cause })
}

/// The bytes that [`save`] writes, for callers that do their own file access.
pub fn encode<T: Stored>(value: &T) -> Vec<u8> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        version: u32,
        #[serde(flatten)]
        value: &'a T,
    }

    let versioned = Versioned { version: T::VERSION, value };
    let mut bytes = serde_json::to_vec_pretty(&versioned).expect("a stored type is a JSON object");
    bytes.push(b'\n');
    bytes
}

/// Reads what [`encode`] wrote. `path` only names the file in errors.
pub fn decode<T: Stored>(path: &Path, bytes: &[u8]) -> Result<T, StoreError> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }

    let json = text::decode(bytes).map_err(|error| StoreError::damaged(path, error))?;

    // The version is read by itself first, so that a later format is not reported as damage.
    let Header { version } = parse(path, &json)?;
    if version > T::VERSION {
        return Err(StoreError::TooNew { path: path.to_owned(), version });
    }
    parse(path, &json)
}

fn parse<T: DeserializeOwned>(path: &Path, json: &str) -> Result<T, StoreError> {
    serde_json::from_str(json).map_err(|error| {
        // serde's own message may quote a value, and these files hold secrets.
        let place = format!("line {}, column {}", error.line(), error.column());
        StoreError::damaged(path, format!("unexpected content at {place}"))
    })
}

/// Replaces the file at `path` with `bytes`, by temporary file, sync and rename.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // The parent of a bare file name is the empty path, which cannot be opened.
    let folder = match path.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    };

    // A rename is atomic only within one file system, so the new file starts in the same folder.
    // On Unix, tempfile creates it with mode 0600.
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;

    // The rename survives a loss of power only once the folder is synced too.
    #[cfg(unix)]
    fs::File::open(folder)?.sync_all()?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Count {
        count: u8,
    }

    impl Stored for Count {
        const VERSION: u32 = 2;
    }

    #[test]
    fn later_fields_are_skipped_and_a_later_version_is_refused_by_name() {
        let path = Path::new("count.json");
        let grown = br#"{"version": 2, "count": 7, "later": [1]}"#;
        assert_eq!(decode::<Count>(path, grown).unwrap(), Count { count: 7 });
        let error = decode::<Count>(path, br#"{"version": 3}"#).unwrap_err().to_string();
        assert!(error.starts_with("count.json has format version 3"), "{error}");
    }
}
