//! Results on standard output, and notes on standard error.

use std::{
    fmt::Display,
    io::{self, ErrorKind, Write},
    iter,
};

use anyhow::{Context, Result};
use serde::Serialize;

/// Whatever read standard output has closed it, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct ReaderGone;

/// Turns the result of a write to standard output into the command's error.
pub(crate) fn check(written: io::Result<()>) -> Result<()> {
    match written {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        written => written.context("cannot write to standard output"),
    }
}

pub(crate) fn line(text: impl Display) -> Result<()> {
    check(writeln!(io::stdout(), "{text}"))
}

pub(crate) fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string(value)?)
}

/// Prints a line on standard error. A failure there must not fail the command.
pub(crate) fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

/// Prints `value` as JSON if `as_json`, and otherwise the line of `text`.
pub(crate) fn json_or_line(
    as_json: bool,
    value: &impl Serialize,
    text: impl Display,
) -> Result<()> {
    if as_json { json(value) } else { line(text) }
}

/// Prints rows in aligned columns.
pub(crate) fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let rows: Vec<_> = rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let mut widths = [0; N];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }

    for row in &rows {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        line(cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// Prints a [`table`] whose first row is `header`.
pub(crate) fn table_with_header<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    table(iter::once(header.map(String::from)).chain(rows))
}

/// A table's cell for a value that may be missing.
pub(crate) fn cell(value: Option<impl Display>) -> String {
    match value {
        Some(value) => value.to_string(),
        None => "-".into(),
    }
}

/// A table's cell for a list that may be empty.
pub(crate) fn list_cell(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".into() } else { items.join(", ") }
}

/// Escapes what would break the line, or let a peer's text steer the terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\t' {
            printable.extend(c.escape_default());
        } else {
            printable.push(c);
        }
    }
    printable
}

/// A number of bytes in the largest unit that fits.
pub(crate) fn size(bytes: u64) -> String {
    const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
    let power = (bytes.checked_ilog(1024).unwrap_or(0) as usize).min(UNITS.len() - 1);
    if power == 0 {
        return format!("{bytes} B");
    }
    let amount = bytes as f64 / 1024_f64.powi(power as i32);
    format!("{amount:.1} {}", UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_stays_on_its_line_and_cannot_steer_the_terminal() {
        assert_eq!(printable("a\tb\r\n\x1b[2Jé\\"), "a\tb\\r\\n\\u{1b}[2Jé\\");
    }

    #[test]
    fn sizes_take_the_largest_unit_that_fits() {
        assert_eq!([0, 1023, 1536, 5 << 30].map(size), ["0 B", "1023 B", "1.5 KiB", "5.0 GiB"]);
    }
}
