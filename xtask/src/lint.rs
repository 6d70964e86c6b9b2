//! Every check that runs no test.

use anyhow::{Result, ensure};

use crate::{cargo, features, layers, shell};

pub(crate) fn run() -> Result<()> {
    // The checks that compile nothing come first, so that they fail within seconds.
    shell::run(&mut cargo::command("fmt --all --check"))?;
    layers::run()?;
    features::check_layers_are_light()?;

    let clippy = "clippy --workspace --locked --all-targets --all-features -- -D warnings";
    shell::run(&mut cargo::command(clippy))?;

    let mut docs = cargo::command("doc --workspace --locked --no-deps --document-private-items");
    shell::run(docs.env("RUSTDOCFLAGS", "-D warnings"))?;

    ensure!(
        shell::succeeds(&mut cargo::command("deny --version")),
        "the last check needs cargo-deny: cargo install --locked cargo-deny"
    );
    shell::run(&mut cargo::command("deny --locked check licenses bans sources"))
}
