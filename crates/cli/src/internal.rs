//! Items for the binaries and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

use std::process::ExitCode;

use clap::Parser;

pub use crate::settings::FORMATS;
use crate::{args::Args, commands, output, usage::Usage};

/// The exit status for wrong usage. The argument parser exits with the same.
const WRONG_USAGE: u8 = 2;

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let Err(error) = commands::run(Args::parse()) else { return ExitCode::SUCCESS };
    if error.is::<output::ReaderGone>() {
        return ExitCode::SUCCESS;
    }

    output::note(format_args!("error: {error:#}"));
    if error.is::<Usage>() { ExitCode::from(WRONG_USAGE) } else { ExitCode::FAILURE }
}
