//! `sub`: prints the messages on a topic as they come.

use std::io::{self, BufRead, BufReader, BufWriter, Write};

use anyhow::{Context, Result, bail};

use crate::{api::Line, args::Sub, client::Client, output};

/// How much of the node's answer is read at once.
const READ_AHEAD: usize = 64 << 10;

pub(super) fn run(client: &Client, args: &Sub, json: bool) -> Result<()> {
    let mut lines = BufReader::with_capacity(READ_AHEAD, client.subscribe(&args.topic)?);
    output::note("subscribed");

    let mut out = BufWriter::new(io::stdout().lock());
    let mut text = String::new();
    let mut received = 0;
    while args.count.is_none_or(|count| received < count) {
        // Without a whole line in the buffer the next read may block, so the output goes out first.
        if !lines.buffer().contains(&b'\n') {
            output::check(out.flush())?;
        }

        text.clear();
        if lines.read_line(&mut text).is_err() || !text.ends_with('\n') {
            bail!("the node has stopped");
        }
        let line: Line = serde_json::from_str(&text).context("cannot read the node's answer")?;
        if line.gap.is_none() {
            received += 1;
        }

        let written = if json { out.write_all(text.as_bytes()) } else { print(&mut out, line) };
        output::check(written)?;
    }
    output::check(out.flush())
}

fn print(out: &mut impl Write, line: Line) -> io::Result<()> {
    if let Some(text) = line.text {
        return writeln!(out, "{}", output::printable(&text));
    }
    if let Some(base64) = line.base64 {
        return writeln!(out, "base64:{base64}");
    }

    // The messages before the gap go out first, so that a terminal shows the warning in its place.
    out.flush()?;
    output::note(format_args!("warning: missed {} from {}", line.gap.unwrap_or(0), line.from));
    Ok(())
}
