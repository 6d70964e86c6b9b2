//! Builds the command and the measurements with optimisation, and runs the one on the other.

use std::{ffi::OsString, process::Command};

use anyhow::Result;

use crate::cargo;

pub(crate) fn run(kind: &str, args: &[OsString]) -> Result<()> {
    let [dunlin, measure, ..] = cargo::build(
        "release",
        ["dunlin", "measure", "stock-services", "stock-transfer", "stock-writers"],
    )?;
    cargo::run(Command::new(measure).arg(kind).arg(dunlin).args(args))
}
