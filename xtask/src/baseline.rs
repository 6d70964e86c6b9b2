//! An earlier commit that this checkout is compared with.
//!
//! A commit never changes, so whatever is built from it is kept in `target/baseline/HASH`.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{
    cargo::{self, Profile},
    shell,
};

/// The commit of the last release. Each release moves it.
pub(crate) const LAST_RELEASE: &str = "a74c122";

pub(crate) struct Baseline {
    /// The commit's full hash, since a name such as `HEAD` may mean another commit tomorrow.
    hash: String,
    cache: PathBuf,
}

impl Baseline {
    /// Finds a commit by any name that git knows.
    pub(crate) fn find(commit: &OsStr) -> Result<Self> {
        let commit = commit.display();
        let mut rev_parse = git();
        rev_parse.args(["rev-parse", "--verify", "--quiet", "--end-of-options"]);
        let hash = shell::output(rev_parse.arg(format!("{commit}^{{commit}}")))
            .with_context(|| format!("{commit} is not a commit of this clone"))?;

        let hash = hash.trim().to_owned();
        let cache = cargo::target_dir()?.join("baseline").join(&hash);
        Ok(Self { hash, cache })
    }

    /// The folder that holds what has been built from this commit.
    pub(crate) fn cache(&self) -> &Path {
        &self.cache
    }

    /// Writes the commit's files to a temporary folder.
    pub(crate) fn check_out(&self) -> Result<TempDir> {
        let source = TempDir::with_prefix("dunlin-baseline-")?;
        let archive = source.path().join("source.tar");
        shell::run(git().args(["archive", "-o"]).arg(&archive).arg(&self.hash))?;
        shell::unpack(&archive, source.path(), 0)?;
        Ok(source)
    }

    /// Builds these binaries of the commit unless they are cached, and returns their paths.
    pub(crate) fn build<const N: usize>(
        &self,
        profile: Profile,
        names: [&str; N],
    ) -> Result<[PathBuf; N]> {
        let binaries = names.map(|name| profile.binary(&self.cache, name));
        if binaries.iter().all(|binary| binary.is_file()) {
            return Ok(binaries);
        }

        // The files of a new checkout are newer than any earlier build, so cargo compiles them
        // even if it last compiled another baseline under the same names.
        let source = self.check_out()?;
        let mut build = cargo::build_command(profile, &names);
        build.current_dir(&source).env("CARGO_TARGET_DIR", &self.cache);

        if cfg!(unix) {
            // Sharing our build folder saves compiling the third-party crates again. But cargo
            // names a workspace's own crates by their relative paths, and would take the
            // baseline's for ours. It adds a workspace wrapper to those names, and `env` is a
            // wrapper that changes nothing else.
            build.env("CARGO_BUILD_BUILD_DIR", cargo::build_dir()?);
            build.env("RUSTC_WORKSPACE_WRAPPER", "env");
        } else {
            build.env("CARGO_BUILD_BUILD_DIR", &self.cache);
        }
        shell::run(&mut build)?;
        Ok(binaries)
    }
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(cargo::root());
    git
}
