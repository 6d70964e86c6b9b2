//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::Parser;

pub use crate::up::FORMATS;
use crate::{Usage, args, commands, output};

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let Err(error) = commands::run(args::Args::parse()) else { return ExitCode::SUCCESS };
    if error.is::<output::ReaderGone>() {
        return ExitCode::SUCCESS;
    }
    writeln!(io::stderr(), "error: {error:#}").ok();
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
