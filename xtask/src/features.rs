//! Each crate builds alone: with no features, and with each one.

use anyhow::{Result, ensure};

use crate::cargo;

/// What only a feature or a higher layer may bring in.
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
    stay_light()?;
    for package in cargo::published()? {
        for feature in [""].into_iter().chain(package.features.iter().map(String::as_str)) {
            println!("checking {} with [{feature}]", package.name);
            let mut clippy = cargo::command("clippy --quiet --locked --no-default-features");
            clippy.args(["--package", &package.name, "--features", feature]);
            cargo::run(clippy.args(["--", "-D", "warnings"]))?;
        }
    }
    Ok(())
}

/// A layer without its features compiles nothing heavy. This builds nothing.
pub(crate) fn stay_light() -> Result<()> {
    for layer in ["identity", "transport", "membership", "pubsub", "discovery", "library-sync"] {
        let tree = cargo::output(&mut cargo::command(&format!(
            "tree --locked --edges normal,build --prefix none --package dunlin-{layer}"
        )))?;
        let mut names = tree.lines().filter_map(|line| line.split(' ').next());
        let heavy = names.find(|name| HEAVY.contains(name));
        ensure!(heavy.is_none(), "dunlin-{layer} compiles {} unasked", heavy.unwrap_or_default());
    }
    Ok(())
}
