//! The files in the data folder through which a command finds the node: its address and its token.

use std::{
    fs,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use dunlin::{
    identity::internal::{
        hex,
        store::{self, Stored},
        text,
    },
    internal::{CONTROL_FILE, Claim},
};
use serde::{Deserialize, Serialize};

const TOKEN_FILE: &str = "token";

/// The control files of one data folder, which need not exist.
#[derive(Debug)]
pub(crate) struct ControlFiles {
    dir: PathBuf,
}

/// Where the running node listens for commands.
#[derive(Debug, Serialize, Deserialize)]
struct Control {
    url: String,
}

impl Stored for Control {
    const VERSION: u32 = 1;
}

impl ControlFiles {
    /// Those in the `given` data folder, or else in the platform's.
    pub(crate) fn new(given: Option<PathBuf>) -> Result<Self> {
        let dir = match given {
            Some(dir) => dir,
            None => dirs::data_local_dir()
                .context("this user has no data folder; give one with --data-dir")?
                .join("dunlin"),
        };
        let dir = path::absolute(&dir).with_context(|| format!("cannot use {}", dir.display()))?;
        Ok(Self { dir })
    }

    /// The data folder's absolute path.
    pub(crate) fn dir(&self) -> &Path {
        &self.dir
    }

    /// Whether a node has claimed the folder.
    pub(crate) fn is_claimed(&self) -> Result<bool> {
        Claim::is_taken(&self.dir)
            .with_context(|| format!("cannot read the data folder {}", self.dir.display()))
    }

    /// The address of the control API, once the node has published it.
    pub(crate) fn url(&self) -> Result<Option<String>> {
        let control: Option<Control> = store::load(&self.dir.join(CONTROL_FILE))?;
        Ok(control.map(|control| control.url))
    }

    pub(crate) fn publish_url(&self, url: String) -> Result<()> {
        Ok(store::save(&self.dir.join(CONTROL_FILE), &Control { url })?)
    }

    pub(crate) fn withdraw_url(&self) {
        fs::remove_file(self.dir.join(CONTROL_FILE)).ok();
    }

    pub(crate) fn token(&self) -> Result<String> {
        let path = self.dir.join(TOKEN_FILE);
        let text = text::read(&path).with_context(|| {
            format!("cannot read {}; if it is gone, restart the node", path.display())
        })?;
        Ok(text.trim().to_owned())
    }

    /// Reads the token, or makes one. It stays the same across restarts, so that scripts can keep it.
    pub(crate) fn token_or_new(&self) -> Result<String> {
        let path = self.dir.join(TOKEN_FILE);
        if path.exists() {
            let token = self.token()?;
            ensure!(
                hex::decode(&token).is_ok(),
                "{} holds no token of 64 hex digits; move it away",
                path.display()
            );
            return Ok(token);
        }

        let token = hex::encode(&rand::random());
        store::replace(&path, token.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(token)
    }
}
