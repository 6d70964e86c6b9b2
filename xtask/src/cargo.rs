//! Runs cargo on the workspace.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

/// Cargo with these arguments, split at spaces.
pub(crate) fn command(args: &str) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root()).args(args.split(' '));
    // `cargo run` sets these for xtask. Some build scripts watch them, and would run again.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|p| name.to_string_lossy().starts_with(p)) {
            cargo.env_remove(name);
        }
    }
    cargo
}

pub(crate) fn run(command: &mut Command) -> Result<()> {
    let args = Vec::from_iter(command.get_args().map(|arg| arg.to_string_lossy())).join(" ");
    let program = Path::new(command.get_program()).file_stem().unwrap_or_default();
    let line = format!("{} {args}", program.display());
    ensure!(
        command.status().with_context(|| format!("cannot run `{line}`"))?.success(),
        "`{line}` failed"
    );
    Ok(())
}

/// Whether the command can be run and succeeds. Its output is dropped.
pub(crate) fn succeeds(command: &mut Command) -> bool {
    command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

/// What `cargo metadata` says of the workspace's own packages.
pub(crate) fn metadata() -> Result<Value> {
    let output =
        command("metadata --no-deps --format-version 1").stderr(Stdio::inherit()).output()?;
    serde_json::from_slice(&output.stdout).context("`cargo metadata` failed")
}

/// Builds these binaries, and returns their paths.
pub(crate) fn build<const N: usize>(profile: &str, names: [&str; N]) -> Result<[PathBuf; N]> {
    let mut build = command(&format!("build --workspace --locked --profile {profile}"));
    build.args(names.contains(&"stock-transfer").then_some("--features=dunlin-tests/peers"));
    run(build.args(names.iter().flat_map(|name| ["--bin", name])))?;
    let metadata = metadata()?;
    let target = Path::new(metadata["target_directory"].as_str().context("no target folder")?);
    let folder = target.join(if profile == "dev" { "debug" } else { profile });
    Ok(names.map(|name| folder.join(format!("{name}{}", env::consts::EXE_SUFFIX))))
}
