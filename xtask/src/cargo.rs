//! Runs cargo on a workspace, and asks it what the workspace holds.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::shell;

/// The top folder of this checkout.
pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

/// Cargo in this checkout, with `args` split at spaces.
pub(crate) fn command(args: &str) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root()).args(args.split(' '));

    // `cargo run` sets these variables for xtask. Some build scripts watch them, and would run
    // again if they were passed on.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

fn metadata(workspace: &Path) -> Result<Value> {
    let mut metadata = command("metadata --no-deps --format-version 1");
    let json = shell::output(metadata.current_dir(workspace))?;
    Ok(serde_json::from_str(&json)?)
}

/// The folder in which cargo leaves this checkout's finished binaries and docs.
pub(crate) fn target_dir() -> Result<PathBuf> {
    Ok(metadata(root())?["target_directory"].as_str().context("no target folder")?.into())
}

/// The folder in which cargo keeps compiled crates. It is the target folder, unless configured.
pub(crate) fn build_dir() -> Result<PathBuf> {
    Ok(metadata(root())?["build_directory"].as_str().context("no build folder")?.into())
}

/// A member of a workspace.
pub(crate) struct Package {
    pub(crate) name: String,
    pub(crate) version: String,
    /// Whether users get it. The other packages are tools.
    pub(crate) is_published: bool,
    /// The features that are meant for users, which are those without a leading underscore.
    pub(crate) features: Vec<String>,
    /// The packages that it needs in order to build. Those that only its tests need are left out.
    pub(crate) dependencies: Vec<String>,
}

impl Package {
    fn from_metadata(package: &Value) -> Option<Self> {
        let features = package["features"].as_object()?.keys();
        let mut dependencies = Vec::new();
        for dependency in package["dependencies"].as_array()? {
            if dependency["kind"] != "dev" {
                dependencies.push(dependency["name"].as_str()?.to_owned());
            }
        }
        // A dependency is listed once for each platform and kind that names it.
        dependencies.sort();
        dependencies.dedup();

        Some(Self {
            name: package["name"].as_str()?.into(),
            version: package["version"].as_str()?.into(),
            is_published: package["publish"].is_null(),
            features: features.filter(|name| !name.starts_with('_')).cloned().collect(),
            dependencies,
        })
    }
}

/// Every member of a workspace.
pub(crate) fn packages(workspace: &Path) -> Result<Vec<Package>> {
    let metadata = metadata(workspace)?;
    let mut packages = Vec::new();
    for package in metadata["packages"].as_array().context("no packages")? {
        packages.push(Package::from_metadata(package).context("cannot read cargo's metadata")?);
    }
    Ok(packages)
}

/// The members of a workspace that users get.
pub(crate) fn published(workspace: &Path) -> Result<Vec<Package>> {
    let mut packages = packages(workspace)?;
    packages.retain(|package| package.is_published);
    Ok(packages)
}

/// Limits a cargo command to these packages.
pub(crate) fn select(cargo: &mut Command, packages: &[Package]) {
    for package in packages {
        cargo.args(["--package", &package.name]);
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Profile {
    Dev,
    Release,
}

impl Profile {
    /// Where a build with this profile leaves the binary `name`.
    pub(crate) fn binary(self, target_dir: &Path, name: &str) -> PathBuf {
        let folder = match self {
            Self::Dev => "debug",
            Self::Release => "release",
        };
        target_dir.join(folder).join(format!("{name}{}", env::consts::EXE_SUFFIX))
    }
}

/// The command that builds these binaries.
pub(crate) fn build_command(profile: Profile, names: &[&str]) -> Command {
    // With `--workspace`, the dependencies get the same features whichever binaries are asked for,
    // so the tasks share what they compile.
    let mut build = command("build --workspace --locked");
    if let Profile::Release = profile {
        build.arg("--release");
    }
    if names.contains(&"stock-transfer") {
        build.arg("--features=dunlin-tests/peers");
    }
    for name in names {
        build.args(["--bin", name]);
    }
    build
}

/// Builds these binaries of this checkout, and returns their paths.
pub(crate) fn build<const N: usize>(profile: Profile, names: [&str; N]) -> Result<[PathBuf; N]> {
    shell::run(&mut build_command(profile, &names))?;
    let target_dir = target_dir()?;
    Ok(names.map(|name| profile.binary(&target_dir, name)))
}
