//! Which files are archives, and of which format. The content decides, and the name only helps.

use std::{
    fs::File,
    io::{self, Read, Seek},
    ops::Range,
};

use dunlin_transfer::internal::disk::Folder;

use super::failure::UnpackError;
use crate::error::Result;

/// Files with these endings are meant to be archives, so one that is none is damaged.
const ARCHIVE_ENDINGS: [&str; 8] =
    [".eti", ".rar", ".zip", ".tar", ".tgz", ".tar.gz", ".tzst", ".tar.zst"];
/// Programs, large_answers and models that are zip files inside, and are used as they are.
const ZIP_CONTAINERS: [&str; 23] = [
    "apk", "ckpt", "docx", "epub", "ipa", "iwd", "jar", "keras", "love", "npz", "odg", "odp",
    "ods", "odt", "pak", "pk3", "pk4", "pptx", "pt", "pth", "war", "whl", "xlsx",
];
/// How much of a file is read to tell its format. It is one header of tar.
const HEAD_BYTES: u64 = 512;
/// Where a header of tar says `ustar`.
const TAR_MAGIC: Range<usize> = 257..262;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Rar,
    Zip,
    Tar(Compression),
}

/// What a tar file is compressed with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Format {
    /// The format of the file `name`, if it is an archive.
    pub(super) fn of(item: &Folder, name: &str) -> Result<Option<Self>> {
        let lower_name = name.to_ascii_lowercase();
        let extension = lower_name.rsplit_once('.').map_or("", |(_, extension)| extension);
        let mut file = item.open_file(name)?;

        let head = read_head(&mut file).map_err(item.failed("read", name))?;
        let compression = match head[..] {
            [b'R', b'a', b'r', b'!', 0x1A, 7, ..] => return Ok(Some(Self::Rar)),
            // The second form is a zip file with no entries.
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
                let is_container = ZIP_CONTAINERS.contains(&extension);
                return Ok(if is_container { None } else { Some(Self::Zip) });
            }
            [0x1F, 0x8B, ..] => Compression::Gzip,
            // The second form is a frame that zstd skips, which may come before the first real one.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Compression::Zstd,
            _ => Compression::None,
        };

        file.rewind().map_err(item.failed("read", name))?;
        let inner_head = compression.open(file).and_then(read_head).unwrap_or_default();
        if inner_head.get(TAR_MAGIC) == Some(b"ustar") {
            return Ok(Some(Self::Tar(compression)));
        }
        if !ARCHIVE_ENDINGS.iter().any(|ending| lower_name.ends_with(ending)) {
            return Ok(None);
        }
        // The oldest tar files have no mark, and damaged compression hides the mark of a newer one.
        // Unpacking then shows which it is.
        if compression != Compression::None || extension == "tar" {
            return Ok(Some(Self::Tar(compression)));
        }
        let reason = "it is damaged, or is no RAR, zip or tar archive";
        Err(UnpackError::BadArchive(reason.into()).in_archive(item.path().join(name)))
    }
}

impl Compression {
    /// Reads what is inside the compression. Without the feature `archives`, it reads the file.
    pub(super) fn open(self, file: File) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            #[cfg(feature = "archives")]
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(file)),
            #[cfg(feature = "archives")]
            Self::Zstd => {
                let mut decoder = zstd::Decoder::new(file)?;
                // This allows the window of `zstd --long=31`, where addresses are wide enough.
                decoder.window_log_max(31.min(usize::BITS - 2))?;
                Box::new(decoder)
            }
            _ => Box::new(io::BufReader::new(file)),
        })
    }
}

fn read_head(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(HEAD_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}
