//! The folder in which a node keeps its files, and through which commands find it.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    path::{self, Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use dunlin::identity::internal::{
    hex,
    store::{self, Stored},
    text,
};
use serde::{Deserialize, Serialize};

const LOCK: &str = "lock";
const TOKEN: &str = "token";
const CONTROL: &str = "control.json";
/// A command that looks for a node holds the lock for an instant, so one refusal proves nothing.
const LOCK_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Debug, Clone)]
pub(crate) struct DataDir(PathBuf);

/// Where the running node listens for commands.
#[derive(Debug, Serialize, Deserialize)]
struct Control {
    url: String,
}

impl Stored for Control {
    const VERSION: u32 = 1;
}

impl DataDir {
    pub(crate) fn new(given: Option<PathBuf>) -> Result<Self> {
        let path = given.or_else(|| Some(dirs::data_local_dir()?.join("dunlin")));
        let path = path.context("this user has no data folder; give one with --data-dir")?;
        Ok(Self(path::absolute(&path).with_context(|| format!("cannot use {}", path.display()))?))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Makes the folder, closes it to other users, and claims it until the process ends.
    pub(crate) fn claim(&self) -> Result<()> {
        let failed = || format!("cannot use {} as the data folder", self.0.display());
        make_folder(&self.0).with_context(failed)?;
        #[cfg(unix)]
        fs::set_permissions(&self.0, std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .with_context(failed)?;
        let lock = File::create(self.file(LOCK)).with_context(failed)?;
        if !wait_until(LOCK_PATIENCE, || acquired(lock.try_lock()).with_context(failed))? {
            bail!(
                "a node is already running on {}; stop it with `dunlin down`, or give another --data-dir",
                self.0.display()
            );
        }
        // The system releases it with the process's sockets, which is what `down` waits for.
        std::mem::forget(lock);
        self.withdraw_control();
        Ok(())
    }

    /// Whether a process has claimed the folder.
    pub(crate) fn is_claimed(&self) -> Result<bool> {
        let claimed = match File::open(self.file(LOCK)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            lock => lock.and_then(|lock| acquired(lock.try_lock_shared())).map(|free| !free),
        };
        claimed.with_context(|| format!("cannot read the data folder {}", self.0.display()))
    }

    pub(crate) fn control_url(&self) -> Result<Option<String>> {
        Ok(store::load::<Control>(&self.file(CONTROL))?.map(|control| control.url))
    }

    pub(crate) fn publish_control(&self, url: String) -> Result<()> {
        Ok(store::save(&self.file(CONTROL), &Control { url })?)
    }

    pub(crate) fn withdraw_control(&self) {
        fs::remove_file(self.file(CONTROL)).ok();
    }

    pub(crate) fn token(&self) -> Result<String> {
        let path = self.file(TOKEN);
        let read = || anyhow::Ok(text::read(&path)?.trim().to_owned());
        read().with_context(|| {
            format!("cannot read {}; if it is gone, restart the node", path.display())
        })
    }

    /// The token stays the same across restarts, so that scripts can keep it.
    pub(crate) fn token_or_new(&self) -> Result<String> {
        let (path, token) = (self.file(TOKEN), hex::encode(&rand::random()));
        if path.exists() {
            let token = self.token()?;
            ensure!(
                hex::decode(&token).is_ok(),
                "{} holds no token of 64 hex digits; move it away",
                path.display()
            );
            return Ok(token);
        }
        store::replace(&path, token.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(token)
    }
}

/// Makes the folder and its parents, and says so if a file is in its place.
pub(crate) fn make_folder(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => io::Error::other("it is not a folder"),
        _ => error,
    })
}

/// Polls until `done`, and says whether that happened in time.
pub(crate) fn wait_until(
    patience: Duration,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<bool> {
    let deadline = Instant::now() + patience;
    while !done()? {
        if Instant::now() >= deadline {
            return Ok(false);
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(true)
}

fn acquired(attempt: Result<(), TryLockError>) -> std::io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
