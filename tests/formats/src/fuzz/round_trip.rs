//! The check that every format gets: what is read can be written, and then reads as the same.

use dunlin::identity::internal::format::Format;

/// Reads an input and writes it back. Returns what was written, or `None` if the input was refused.
///
/// The first rewrite may drop unknown fields, so it is the second that must change nothing.
pub(super) fn round_trip(format: Format, input: &[u8]) -> Option<Vec<u8>> {
    let written = (format.rewrite)(input).ok()?;
    let again = (format.rewrite)(&written);
    assert_eq!(written, again.unwrap_or_else(|error| panic!("{}: {error}", format.name)));
    Some(written)
}
