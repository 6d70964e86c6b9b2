//! Text files in the encodings that editors and shells write: UTF-8 and UTF-16.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    path::Path,
};

pub(crate) const BYTE_ORDER_MARK: char = '\u{FEFF}';

/// The largest file, in MiB. It has room for a catalog of 100,000 items.
const MAX_FILE_MIB: u64 = 16;
const MAX_FILE_BYTES: u64 = MAX_FILE_MIB << 20;

/// The bytes are neither UTF-8 nor UTF-16. A legacy code page is not guessed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not UTF-8 or UTF-16 text; save it as UTF-8")]
#[non_exhaustive]
pub struct NotText;

/// Reads and [decodes](decode) a file of up to 16 MiB, which may be a pipe. It blocks.
pub fn read(path: &Path) -> io::Result<String> {
    // A pipe has no size to ask for, so reading one byte past the limit shows that it is too long.
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let reason = format!("it is over the limit of {MAX_FILE_MIB} MiB for a text file");
        return Err(io::Error::new(ErrorKind::FileTooLarge, reason));
    }

    decode(&bytes).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

/// Decodes UTF-8 or UTF-16 of either byte order, and drops the byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    // UTF-16 is known by its byte-order mark, or by a zero in the first two bytes. Text holds no
    // NUL, so such a zero is the high half of a character, and its place gives the byte order.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|_| NotText)?,
    };

    // UTF-32 decodes as UTF-16 with NULs between the characters, and is caught here.
    if text.contains('\0') {
        return Err(NotText);
    }
    Ok(text.trim_start_matches(BYTE_ORDER_MARK).to_owned())
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, odd_byte) = bytes.as_chunks();
    if !odd_byte.is_empty() {
        return Err(NotText);
    }

    let units: Vec<u16> = pairs.iter().copied().map(to_unit).collect();
    String::from_utf16(&units).map_err(|_| NotText)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_the_same() {
        for saved in ["Grüße 🐦", "\u{FEFF}Grüße 🐦"] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "Grüße 🐦");
            }
        }
    }

    #[test]
    fn code_pages_and_utf32_are_refused_rather_than_misread() {
        assert_eq!(decode(b"Gr\xFC\xDFe"), Err(NotText));
        assert_eq!(decode(b"\xFF\xFE\0\0a\0\0\0"), Err(NotText));
    }
}
