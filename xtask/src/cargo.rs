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

/// The standard output of a command that is to succeed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?)
}

/// Unpacks a tar file into `folder`, without the first `strip` names of each path.
pub(crate) fn unpack(archive: &Path, folder: &Path, strip: u8) -> Result<()> {
    std::fs::create_dir_all(folder)?;
    let mut tar = Command::new("tar");
    // With the archive's own times, cargo would take a changed file for an old one.
    tar.arg("-xmf").arg(archive).arg(format!("--strip-components={strip}"));
    run(tar.current_dir(folder))
}

/// What `cargo metadata` says of a workspace's own packages.
pub(crate) fn metadata(workspace: &Path) -> Result<Value> {
    let json = output(command("metadata --no-deps --format-version 1").current_dir(workspace))?;
    Ok(serde_json::from_str(&json)?)
}

pub(crate) fn target() -> Result<PathBuf> {
    Ok(metadata(root())?["target_directory"].as_str().context("no target folder")?.into())
}

pub(crate) struct Package {
    pub(crate) name: String,
    pub(crate) version: String,
    /// Those that are meant for users.
    pub(crate) features: Vec<String>,
}

/// The packages that users get.
pub(crate) fn published() -> Result<Vec<Package>> {
    published_in(root())
}

pub(crate) fn published_in(workspace: &Path) -> Result<Vec<Package>> {
    let read = |package: &Value| {
        let features = package["features"].as_object()?.keys();
        package["publish"].is_null().then_some(Package {
            name: package["name"].as_str()?.into(),
            version: package["version"].as_str()?.into(),
            features: features.filter(|name| !name.starts_with('_')).cloned().collect(),
        })
    };
    let metadata = metadata(workspace)?;
    Ok(metadata["packages"].as_array().context("no packages")?.iter().filter_map(read).collect())
}

/// Builds these binaries, and returns their paths.
pub(crate) fn build<const N: usize>(profile: &str, names: [&str; N]) -> Result<[PathBuf; N]> {
    let mut build = command(&format!("build --workspace --locked --profile {profile}"));
    build.args(names.contains(&"stock-transfer").then_some("--features=dunlin-tests/peers"));
    run(build.args(names.iter().flat_map(|name| ["--bin", name])))?;
    let folder = target()?.join(if profile == "dev" { "debug" } else { profile });
    Ok(names.map(|name| folder.join(format!("{name}{}", env::consts::EXE_SUFFIX))))
}
