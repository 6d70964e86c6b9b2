//! Builds the command and the program in `tests/demo`, and runs the one on the other.

use std::{ffi::OsString, path::PathBuf, process::Command};

use anyhow::{Result, ensure};

use crate::{
    cargo::{self, Profile},
    shell,
};

/// The folder to copy when the user names none.
///
/// It must hold no link that leads out of it, because `share` leaves such a link behind and the
/// demo warns of each. That rules out `crates/`, where every crate links to the licences.
const DEFAULT_FOLDER: &str = "docs";

pub(crate) fn run(folder: Option<&OsString>) -> Result<()> {
    let folder = match folder {
        Some(folder) => PathBuf::from(folder),
        None => cargo::root().join(DEFAULT_FOLDER),
    };
    ensure!(folder.is_dir(), "{} is not a folder", folder.display());

    let [dunlin, demo] = cargo::build(Profile::Dev, ["dunlin", "demo"])?;
    shell::run(Command::new(demo).arg(dunlin).arg(folder))
}
