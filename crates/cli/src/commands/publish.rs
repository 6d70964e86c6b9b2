//! `pub`: publishes a message, a file, or each line of standard input.

use std::{
    io::{self, BufRead, BufReader, IsTerminal, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use dunlin::{
    identity::internal::text,
    pubsub::{MAX_PAYLOAD, Topic},
};

use super::small_file;
use crate::{
    api::Published,
    args::Pub,
    client::{Client, Framing},
    output,
};

/// How much input is read at once. The whole lines in it go out in one request.
const READ_AHEAD: usize = 256 << 10;
/// The longest line that is read: a whole message, and a CRLF.
const MAX_LINE: u64 = MAX_PAYLOAD as u64 + 2;
/// The most input in UTF-16, which is held in memory as a whole.
const MAX_UTF16: u64 = 64 << 20;
const UTF8_BOM: &[u8] = &[0xEF, 0xBB, 0xBF];
const UTF16_BOMS: [&[u8]; 2] = [&[0xFF, 0xFE], &[0xFE, 0xFF]];
const UNREADABLE: &str = "cannot read standard input";
const TOO_LARGE: &str = "is over the limit of 1 MiB for a message";

pub(super) fn run(client: &Client, args: Pub, json: bool) -> Result<()> {
    let topic = &args.topic;
    let published = if let Some(message) = &args.message {
        client.publish(topic, message.as_encoded_bytes(), Framing::OneMessage)?
    } else if let Some(file) = &args.file {
        client.publish(topic, &read_message(file)?, Framing::OneMessage)?
    } else {
        publish_input(client, topic)?
    };

    if json {
        output::json(&Published { published })?;
    }
    Ok(())
}

fn read_message(path: &Path) -> Result<Vec<u8>> {
    let Some(bytes) = small_file::read(path, MAX_PAYLOAD)? else {
        bail!("{} {TOO_LARGE}; share its folder", path.display());
    };
    Ok(bytes)
}

/// Publishes each line of standard input, and returns how many there were.
fn publish_input(client: &Client, topic: &Topic) -> Result<usize> {
    if io::stdin().is_terminal() {
        output::note("publishing each line that you type, until the end of input");
    }
    each_line(io::stdin().lock(), |lines| {
        client.publish(topic, lines, Framing::MessagePerLine)?;
        Ok(())
    })
}

/// Hands `send` the lines of `input` as they come, each ended by `\n`. Returns how many there were.
fn each_line(input: impl Read, mut send: impl FnMut(&[u8]) -> Result<()>) -> Result<usize> {
    let input = as_utf8(BufReader::with_capacity(READ_AHEAD, input)).context(UNREADABLE)?;
    let mut input = BufReader::with_capacity(READ_AHEAD, input);
    let mut batch = Vec::new();
    let mut line = Vec::new();
    let mut count = 0;
    loop {
        // Without a whole line in the buffer the next read may block, so the batch goes out first.
        if !batch.is_empty() && !input.buffer().contains(&b'\n') {
            send(&batch)?;
            batch.clear();
        }

        line.clear();
        let read =
            input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line).context(UNREADABLE)?;
        if read == 0 {
            return Ok(count);
        }
        count += 1;

        let text = line.strip_suffix(b"\n").unwrap_or(&line);
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        ensure!(
            text.len() <= MAX_PAYLOAD,
            "line {count} {TOO_LARGE}; only those before it are sent"
        );
        batch.extend_from_slice(text);
        batch.push(b'\n');
    }
}

/// Drops a byte-order mark, and converts UTF-16, which is read to its end first. Anything else
/// passes as it is, and as it comes.
fn as_utf8<'a>(mut input: impl BufRead + 'a) -> Result<Box<dyn Read + 'a>> {
    let start = input.fill_buf()?;
    if UTF16_BOMS.iter().any(|bom| start.starts_with(bom)) {
        return Ok(Box::new(io::Cursor::new(read_utf16(input)?)));
    }
    if start.starts_with(UTF8_BOM) {
        input.consume(UTF8_BOM.len());
    }
    Ok(Box::new(input))
}

fn read_utf16(input: impl Read) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let len = input.take(MAX_UTF16 + 1).read_to_end(&mut bytes)? as u64;
    ensure!(len <= MAX_UTF16, "it is over the limit of 64 MiB for UTF-16; save it as UTF-8");

    match text::decode(&bytes) {
        Ok(text) => Ok(text.into()),
        // The input only starts as UTF-16 does, so it passes as it is.
        Err(_) => Ok(bytes),
    }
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
