//! Checks that each crate builds alone: with no features, and with each one.
//!
//! A build of the whole workspace cannot show that, because cargo then gives each crate every
//! feature that any other asks for.

use std::fs;

use anyhow::{Result, ensure};

use crate::{cargo, shell};

/// The third-party crates that only a feature or a higher layer may bring in.
const HEAVY: [&str; 12] = [
    "axum",
    "flate2",
    "iroh-gossip",
    "mdns-sd",
    "n0-mainline",
    "openraft",
    "rars",
    "redb",
    "tar",
    "zip",
    "zstd",
    "zxcvbn",
];

pub(crate) fn run() -> Result<()> {
    check_layers_are_light()?;
    for package in cargo::published(cargo::root())? {
        check_alone(&package.name, "")?;
        for feature in &package.features {
            check_alone(&package.name, feature)?;
        }
    }
    check_downstream_alone()
}

fn check_alone(package: &str, feature: &str) -> Result<()> {
    println!("checking {package} with [{feature}]");
    let mut clippy = cargo::command("clippy --quiet --locked --no-default-features");
    clippy.args(["--package", package, "--features", feature]);
    shell::run(clippy.args(["--", "-D", "warnings"]))
}

/// Checks the downstream program from its own manifest, with only the features that it names.
fn check_downstream_alone() -> Result<()> {
    println!("checking tests/downstream with its own manifest");
    let program = cargo::root().join("tests/downstream");

    // Cargo keeps the versions that it finds in a lock file, and drops the packages that the
    // program does not need. Git ignores the copy.
    fs::copy(cargo::root().join("Cargo.lock"), program.join("Cargo.lock"))?;
    let mut check = cargo::command("check --quiet");
    shell::run(check.current_dir(program).env("CARGO_TARGET_DIR", cargo::target_dir()?))
}

/// Checks that a layer without its features compiles nothing [`HEAVY`]. This builds nothing.
pub(crate) fn check_layers_are_light() -> Result<()> {
    for layer in
        ["identity", "transport", "membership", "pubsub", "discovery", "transfer", "library-sync"]
    {
        let mut tree = cargo::command("tree --locked --edges normal,build --prefix none");
        tree.args(["--package", &format!("dunlin-{layer}")]);

        for line in shell::output(&mut tree)?.lines() {
            let name = line.split(' ').next().unwrap_or_default();
            ensure!(!HEAVY.contains(&name), "dunlin-{layer} compiles {name} unasked");
        }
    }
    Ok(())
}
