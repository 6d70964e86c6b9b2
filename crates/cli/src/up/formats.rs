//! The files of the data folder that the command itself reads.

use std::path::Path;

use dunlin::identity::internal::{
    format::{Format, Rewritten},
    text,
};

use super::{config_file, memory};
use crate::catalog::Seen;

/// A format for each of them.
pub const FORMATS: &[Format] = &[
    Format::stored::<memory::State>("state"),
    Format::stored::<memory::SecretFile>("secret"),
    Format::stored::<Seen>("catalog"),
    Format { name: "config", rewrite: check_config },
];

/// A node never writes this file.
fn check_config(bytes: &[u8]) -> Rewritten {
    config_file::parse_or_blame(&text::decode(bytes)?, Path::new("config.toml"))?;
    Ok(bytes.to_vec())
}
