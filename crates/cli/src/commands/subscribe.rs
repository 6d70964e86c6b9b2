//! `sub`.

use std::io::{self, BufRead, BufReader, BufWriter, Write};

use anyhow::{Context, Result, bail};

use crate::{api::Line, args::Sub, client::Client, output};

pub(super) fn run(client: &Client, Sub { topic, count }: &Sub, json: bool) -> Result<()> {
    let mut lines = BufReader::with_capacity(64 << 10, client.subscribe(topic)?);
    output::note("subscribed");
    let (mut out, mut text, mut received) = (BufWriter::new(io::stdout().lock()), String::new(), 0);
    while count.is_none_or(|count| received < count) {
        if !lines.buffer().contains(&b'\n') {
            output::check(out.flush())?;
        }
        text.clear();
        if lines.read_line(&mut text).is_err() || !text.ends_with('\n') {
            bail!("the node has stopped");
        }
        let line: Line = serde_json::from_str(&text).context("cannot read the node's answer")?;
        received += u64::from(line.gap.is_none());
        output::check(match line {
            _ if json => out.write_all(text.as_bytes()),
            Line { text: Some(text), .. } => writeln!(out, "{}", output::printable(&text)),
            Line { base64: Some(base64), .. } => writeln!(out, "base64:{base64}"),
            Line { gap, from, .. } => out.flush().inspect(|()| {
                output::note(format_args!("warning: missed {} from {from}", gap.unwrap_or(0)));
            }),
        })?;
    }
    output::check(out.flush())
}
