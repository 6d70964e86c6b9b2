//! `pub`.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use dunlin::{identity::internal::text, pubsub::MAX_PAYLOAD};

use crate::{api::Published, args::Pub, client::Client, output};

/// How much input is read at once. The whole lines in it go out in one request.
const READ_AHEAD: usize = 256 << 10;
const MAX_UTF16: u64 = 64 << 20;
const UNREADABLE: &str = "cannot read standard input";
const TOO_LARGE: &str = "is over the limit of 1 MiB for a message";

pub(super) fn run(client: &Client, Pub { topic, message, file }: Pub, json: bool) -> Result<()> {
    let published = match (message, file) {
        (Some(message), _) => client.publish(&topic, message.as_encoded_bytes(), false)?,
        (_, Some(file)) => client.publish(&topic, &read(&file)?, false)?,
        _ => {
            if io::stdin().is_terminal() {
                output::note("publishing each line that you type, until the end of input");
            }
            each_line(io::stdin().lock(), |lines| client.publish(&topic, lines, true).map(drop))?
        }
    };
    if json { output::json(&Published { published }) } else { Ok(()) }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_PAYLOAD as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() <= MAX_PAYLOAD, "{} {TOO_LARGE}; share its folder", path.display());
    Ok(bytes)
}

/// Hands `send` the lines of `input` as they come, each ended by `\n`. Returns how many there were.
fn each_line(input: impl Read, mut send: impl FnMut(&[u8]) -> Result<()>) -> Result<usize> {
    let input = as_utf8(BufReader::with_capacity(READ_AHEAD, input));
    let mut input = BufReader::with_capacity(READ_AHEAD, input.context(UNREADABLE)?);
    let (mut lines, mut line, mut count) = (Vec::new(), Vec::new(), 0);
    loop {
        if !lines.is_empty() && !input.buffer().contains(&b'\n') {
            send(&lines)?;
            lines.clear();
        }
        line.clear();
        let mut limited = input.by_ref().take(MAX_PAYLOAD as u64 + 2);
        if limited.read_until(b'\n', &mut line).context(UNREADABLE)? == 0 {
            return Ok(count);
        }
        let text = line.strip_suffix(b"\n").unwrap_or(&line);
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        count += 1;
        ensure!(
            text.len() <= MAX_PAYLOAD,
            "line {count} {TOO_LARGE}; only those before it are sent"
        );
        lines.extend_from_slice(text);
        lines.push(b'\n');
    }
}

/// Drops a byte-order mark, and converts UTF-16, which is read to its end first. Anything else
/// passes as it is, and as it comes.
fn as_utf8<'a>(mut input: impl BufRead + 'a) -> Result<Box<dyn Read + 'a>> {
    match input.fill_buf()? {
        [0xEF, 0xBB, 0xBF, ..] => input.consume(3),
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => {
            let mut bytes = Vec::new();
            let len = input.take(MAX_UTF16 + 1).read_to_end(&mut bytes)? as u64;
            ensure!(
                len <= MAX_UTF16,
                "it is over the limit of 64 MiB for UTF-16; save it as UTF-8"
            );
            return Ok(Box::new(io::Cursor::new(text::decode(&bytes).map_or(bytes, Vec::from))));
        }
        _ => {}
    }
    Ok(Box::new(input))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(input: &[u8]) -> (Vec<u8>, Result<usize>) {
        let mut sent = Vec::new();
        let count = each_line(input, |lines| Ok(io::Write::write_all(&mut sent, lines)?));
        (sent, count)
    }

    #[test]
    fn lines_are_the_same_however_they_were_saved() {
        let utf16: Vec<_> =
            "\u{FEFF}é\r\n\r\nb".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for input in ["é\n\nb\n".as_bytes(), "\u{FEFF}é\r\n\r\nb".as_bytes(), &utf16] {
            let (sent, count) = sent(input);
            assert_eq!((&sent[..], count.unwrap()), ("é\n\nb\n".as_bytes(), 3), "{input:?}");
        }
        assert_eq!(sent(b"caf\xE9").0, b"caf\xE9\n");
    }

    #[test]
    fn a_line_over_the_limit_is_named_and_those_before_it_are_sent() {
        let input = [&b"a\n"[..], &[b'x'; MAX_PAYLOAD], b"\r\n", &[b'y'; MAX_PAYLOAD + 1]].concat();
        let (sent, count) = sent(&input);
        assert_eq!(sent.len(), 2 + MAX_PAYLOAD + 1);
        assert!(count.unwrap_err().to_string().starts_with("line 3 is over the limit"));
    }
}
