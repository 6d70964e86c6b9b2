//! Builds the command and the demo, and runs the one on the other.

use std::{ffi::OsString, process::Command};

use anyhow::{Result, ensure};

use crate::cargo;

pub(crate) fn run(folder: Option<&OsString>) -> Result<()> {
    let folder = folder.map_or(cargo::root().join("crates"), Into::into);
    ensure!(folder.is_dir(), "{} is not a folder", folder.display());
    let [dunlin, demo] = cargo::build("dev", ["dunlin", "demo"])?;
    cargo::run(Command::new(demo).arg(dunlin).arg(folder))
}
