//! Every check that runs no test.

use anyhow::{Result, ensure};

use crate::{cargo, features, layers};

pub(crate) fn run() -> Result<()> {
    cargo::run(&mut cargo::command("fmt --all --check"))?;
    layers::run()?;
    features::stay_light()?;
    cargo::run(&mut cargo::command(
        "clippy --workspace --locked --all-targets --all-features -- -D warnings",
    ))?;
    let mut docs = cargo::command("doc --workspace --locked --no-deps --document-private-items");
    cargo::run(docs.env("RUSTDOCFLAGS", "-D warnings"))?;
    ensure!(
        cargo::succeeds(&mut cargo::command("deny --version")),
        "the last check needs cargo-deny: cargo install --locked cargo-deny"
    );
    cargo::run(&mut cargo::command("deny --locked check licenses bans sources"))
}
