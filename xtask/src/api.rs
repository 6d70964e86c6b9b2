//! Checks that whatever was public at an earlier commit is still there, with the same signature.
//!
//! An API is a set of lines, and a line that has gone is a break. The check is strict: a signature
//! that became more general is reported too. It goes in three steps:
//!
//! 1. [`rustdoc`] has rustdoc describe the published crates of each side.
//! 2. [`exports`] follows their re-exports, to find every path by which a user can name an item.
//! 3. [`lines`] writes a line for each such path, signature, impl, closed shape and feature.
//!
//! Where an item is defined is no part of the API. So [`names`] gives an item the same name on both
//! sides, and an item that moves is no break as long as each of its old paths still leads to it.

mod exports;
mod lines;
mod names;
mod rustdoc;
#[cfg(test)]
mod tests;

use std::{ffi::OsStr, fs, process::Command};

use anyhow::{Result, ensure};

use self::{names::Names, rustdoc::Crate};
use crate::{baseline::Baseline, cargo, shell};

pub(crate) fn run(commit: &OsStr) -> Result<()> {
    check(&Baseline::find(commit)?)
}

pub(crate) fn check(baseline: &Baseline) -> Result<()> {
    // The two sides share this folder, and so the compiled third-party crates. It cannot be the
    // usual one, because JSON output needs `RUSTC_BOOTSTRAP`, which makes build scripts run again.
    let target_dir = cargo::target_dir()?.join("api");

    // The format of rustdoc's JSON and the paths in the standard library change with the toolchain.
    let toolchain = shell::output(Command::new("rustdoc").arg("--version"))?;
    let version = toolchain.split(' ').nth(1).unwrap_or_default();
    let old_docs = baseline.cache().join(format!("api-{version}"));
    if !old_docs.is_dir() {
        let docs = rustdoc::document(baseline.check_out()?.path(), &target_dir)?;
        fs::create_dir_all(baseline.cache())?;
        fs::rename(docs, &old_docs)?;
    }
    let new_docs = rustdoc::document(cargo::root(), &target_dir)?;

    let Difference { kept, added, broken } =
        compare(&rustdoc::load(&old_docs)?, &rustdoc::load(&new_docs)?)?;
    ensure!(broken.is_empty(), "these are gone or changed:\n  {}", broken.join("\n  "));
    println!("all {kept} lines of the API are kept, and {added} are new");
    Ok(())
}

/// How the lines of two APIs differ.
struct Difference {
    kept: usize,
    added: usize,
    broken: Vec<String>,
}

fn compare(old_crates: &[Crate], new_crates: &[Crate]) -> Result<Difference> {
    let old_exports = exports::find(old_crates);
    let new_exports = exports::find(new_crates);
    let old_names = Names::choose(old_crates, &old_exports, None);
    let new_names = Names::choose(new_crates, &new_exports, Some(&old_names));

    let old = lines::of_api(old_crates, &old_exports, &old_names)?;
    let new = lines::of_api(new_crates, &new_exports, &new_names)?;
    Ok(Difference {
        kept: old.intersection(&new).count(),
        added: new.difference(&old).count(),
        broken: old.difference(&new).filter(|line| !is_negative_impl(line)).cloned().collect(),
    })
}

/// Whether the line says that a type lacks an auto trait, as in `impl !Send for T`. No program can
/// rely on that, so the line may go. The line that says that a type has the trait may not.
fn is_negative_impl(line: &str) -> bool {
    line.starts_with("impl") && line.contains(" !core::")
}
