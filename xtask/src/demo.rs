//! Builds the command and the demo, and runs the one on the other.

use std::{env::consts::EXE_SUFFIX, ffi::OsString, path::Path, process::Command};

use anyhow::{Context, Result, ensure};

use crate::cargo;

pub(crate) fn run(folder: Option<&OsString>) -> Result<()> {
    let folder = folder.map_or(cargo::root().join("crates"), Into::into);
    ensure!(folder.is_dir(), "{} is not a folder", folder.display());
    cargo::run(&mut cargo::command("build --workspace --locked --bin dunlin --bin demo"))?;
    let metadata = cargo::metadata()?;
    let target = Path::new(metadata["target_directory"].as_str().context("no target folder")?);
    let binary = |name| target.join("debug").join(format!("{name}{EXE_SUFFIX}"));
    cargo::run(Command::new(binary("demo")).arg(binary("dunlin")).arg(folder))
}
