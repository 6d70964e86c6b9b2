//! The lock by which a data folder has one node at a time.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    path::{self, Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use tokio_util::sync::CancellationToken;

use crate::OpenError;

/// The file in which `dunlin up` says where its control API listens.
pub const CONTROL_FILE: &str = "control.json";
const LOCK_FILE: &str = "lock";
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// The sole right to run a node on a data folder. It lasts until the last clone is dropped.
#[derive(Debug, Clone)]
pub struct Claim {
    path: PathBuf,
    _lock: Arc<File>,
}

impl Claim {
    /// Makes the folder, closes it to other users, and locks it. This blocks.
    ///
    /// It keeps trying for `patience`. One refusal proves nothing, because a command that looks for
    /// a node holds the lock for an instant.
    pub fn take(path: &Path, patience: Duration) -> Result<Self, OpenError> {
        let unusable = |cause| OpenError::Io {
            action: format!("use {} as the data folder", path.display()),
            path: path.to_owned(),
            cause,
        };
        let path = path::absolute(path).map_err(unusable)?;
        make_folder(&path).map_err(unusable)?;
        #[cfg(unix)]
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .map_err(unusable)?;

        let lock = File::create(path.join(LOCK_FILE)).map_err(unusable)?;
        let deadline = Instant::now() + patience;
        while !is_acquired(lock.try_lock()).map_err(unusable)? {
            if Instant::now() >= deadline {
                return Err(OpenError::InUse { path });
            }
            thread::sleep(RETRY_INTERVAL);
        }

        // Commands trust the control address in a claimed folder, and send the token there. One that
        // a killed node left behind may be another program's port by now.
        fs::remove_file(path.join(CONTROL_FILE)).ok();
        Ok(Self { path, _lock: Arc::new(lock) })
    }

    /// Whether some node has claimed the folder at `path`.
    pub fn is_taken(path: &Path) -> io::Result<bool> {
        let lock = match File::open(path.join(LOCK_FILE)) {
            Ok(lock) => lock,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            Err(error) => return Err(error),
        };
        let is_free = is_acquired(lock.try_lock_shared())?;
        Ok(!is_free)
    }

    /// The folder's absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Runs a layer's `shutdown` once `stop` is cancelled, and keeps the folder claimed until that
    /// has ended.
    pub(crate) fn hold_until_stopped(
        &self,
        stop: &CancellationToken,
        shutdown: impl Future<Output = ()> + Send + 'static,
    ) {
        let claim = self.clone();
        let stop = stop.clone();
        tokio::spawn(async move {
            stop.cancelled().await;
            shutdown.await;
            drop(claim);
        });
    }
}

/// Makes a folder and its parents. If a file is in its place, the error says so in plain words.
pub fn make_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(io::Error::other("it is not a folder"))
        }
        result => result,
    }
}

fn is_acquired(attempt: Result<(), TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
