//! Text files as people save them.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    path::Path,
};

/// Room for a catalog of 100,000 items.
const MAX_FILE: u64 = 16 << 20;

/// The bytes are neither UTF-8 nor UTF-16. A legacy code page is not guessed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not UTF-8 or UTF-16 text; save it as UTF-8")]
#[non_exhaustive]
pub struct NotText;

/// Reads and [decodes](decode) a file of up to 16 MiB, which may be a pipe. It blocks.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        let reason = format!("it is over the limit of {} MiB for a text file", MAX_FILE >> 20);
        return Err(io::Error::new(ErrorKind::FileTooLarge, reason));
    }
    decode(&bytes).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

/// Decodes UTF-8 or UTF-16 of either byte order, and drops the byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    // Text holds no NUL, so a zero in the first two bytes is half of a UTF-16 character.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|_| NotText)?,
    };
    if text.contains('\0') {
        return Err(NotText);
    }
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, []) = bytes.as_chunks() else { return Err(NotText) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().or(Err(NotText))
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
