//! Which files are archives, and of which format.

use std::io::{self, Read, Seek};

use super::Fault;
use crate::{disk::Folder, error::Result};

/// Files with these endings are meant to be archives, so one that is none is damaged.
const ARCHIVES: [&str; 8] =
    [".eti", ".rar", ".zip", ".tar", ".tgz", ".tar.gz", ".tzst", ".tar.zst"];
/// Programs, documents and models that are zip files inside, and are used as they are.
const CONTAINERS: &str = "apk ckpt docx epub ipa iwd jar keras love npz odg odp ods odt pak pk3 pk4 pptx \
                          pt pth war whl xlsx";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Rar,
    Zip,
    Tar(Wrapping),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wrapping {
    Plain,
    Gzip,
    Zstd,
}

impl Format {
    pub(super) fn of(item: &Folder, name: &str) -> Result<Option<Self>> {
        let lower = name.to_ascii_lowercase();
        let is_named = ARCHIVES.iter().any(|ending| lower.ends_with(ending));
        let extension = lower.rsplit_once('.').map_or("", |(_, extension)| extension);
        let mut file = item.open_file(name)?;
        let head = head(&mut file).map_err(item.failed("read", name))?;
        let wrapping = match head[..] {
            [b'R', b'a', b'r', b'!', 0x1A, 7, ..] => return Ok(Some(Self::Rar)),
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
                return Ok(CONTAINERS.split(' ').all(|c| c != extension).then_some(Self::Zip));
            }
            [0x1F, 0x8B, ..] => Wrapping::Gzip,
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => Wrapping::Zstd,
            _ => Wrapping::Plain,
        };
        file.rewind().map_err(item.failed("read", name))?;
        let inside = wrapping.open(file).and_then(self::head).unwrap_or_default();
        // The oldest tar files have no mark, and a damaged wrapping is reported as it is unpacked.
        if inside.get(257..262) == Some(b"ustar")
            || is_named && (wrapping != Wrapping::Plain || extension == "tar")
        {
            return Ok(Some(Self::Tar(wrapping)));
        } else if is_named {
            let fault = Fault::Bad("it is damaged, or is no RAR, zip or tar archive".into());
            return Err(fault.in_archive(item.path().join(name)));
        }
        Ok(None)
    }
}

impl Wrapping {
    pub(super) fn open(self, file: std::fs::File) -> io::Result<Box<dyn Read>> {
        Ok(match self {
            #[cfg(feature = "archives")]
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(file)),
            #[cfg(feature = "archives")]
            Self::Zstd => {
                let mut decoder = zstd::Decoder::new(file)?;
                // The window of `zstd --long=31`.
                decoder.window_log_max(31.min(usize::BITS - 2))?;
                Box::new(decoder)
            }
            _ => Box::new(io::BufReader::new(file)),
        })
    }
}

fn head(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(512).read_to_end(&mut bytes).map(|_| bytes)
}
