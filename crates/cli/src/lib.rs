//! The `dunlin` command: `up` runs a node, and every other command is a client of its control API.

mod api;
mod args;
mod bridge;
mod catalog;
mod client;
mod commands;
mod data_dir;
mod output;
mod server;
mod up;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::Parser;
#[doc(hidden)]
// For the golden bytes and the fuzzer, and outside the promise that public items stay.
pub use up::FORMATS;

/// The command was called wrongly, in a way that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// Runs the command that the process was started with.
#[doc(hidden)] // For the binaries.
pub fn main() -> ExitCode {
    let Err(error) = commands::run(args::Args::parse()) else { return ExitCode::SUCCESS };
    if error.is::<output::ReaderGone>() {
        return ExitCode::SUCCESS;
    }
    writeln!(io::stderr(), "error: {error:#}").ok();
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
