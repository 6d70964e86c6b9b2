//! The files of the data folder that hold the command's settings.

use std::path::Path;

use dunlin::identity::internal::{
    format::{Format, Rewritten},
    text,
};

use super::{config_file, memory::State};

/// A format for each file that holds settings.
pub const FORMATS: &[Format] =
    &[Format::stored::<State>("state"), Format { name: "config", rewrite: check_config }];

/// A node never writes `config.toml`, so a file that can be read is returned as it is.
fn check_config(bytes: &[u8]) -> Rewritten {
    config_file::parse_naming_line(&text::decode(bytes)?, Path::new("config.toml"))?;
    Ok(bytes.to_vec())
}
