//! An open folder. Its methods take one name, follow no link, and name the path in their errors.

use std::{
    ffi::OsString,
    fs::{File, TryLockError},
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::fs::{Dir, Metadata, OpenOptions};

use super::{
    failure::{DiskError, Result},
    platform,
};

/// One name in a folder: a `&str`, a `&OsStr` or the like.
pub trait Name: AsRef<Path> + Copy {}

impl<T: AsRef<Path> + Copy> Name for T {}

/// A handle on a folder. It stays on that folder even if the folder is moved.
#[derive(Debug, Clone)]
pub struct Folder {
    dir: Arc<Dir>,
    /// The path at which it was opened. Messages name it, and nothing in the folder is reached by it.
    path: PathBuf,
}

/// Opening and reading.
impl Folder {
    /// Opens a path that the user gave. This is the one call that follows links.
    pub fn open(path: &Path) -> Result<Self> {
        match Dir::open_ambient_dir(path, cap_std::ambient_authority()) {
            Ok(dir) => Ok(Self { dir: Arc::new(dir), path: path.to_owned() }),
            Err(cause) => Err(DiskError::io("open the folder", path, cause)),
        }
    }

    /// The path at which the folder was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the folder `name`.
    pub fn child(&self, name: impl Name) -> Result<Self> {
        let mut cause = match self.dir.open_dir_nofollow(name) {
            Ok(dir) => return Ok(Self { dir: Arc::new(dir), path: self.path.join(name) }),
            Err(cause) => cause,
        };
        // The system's own message for a link does not say that a link is the cause.
        if self.dir.symlink_metadata(name).is_ok_and(|metadata| metadata.is_symlink()) {
            cause = io::Error::other("it is a link, and links are not followed");
        }
        Err(self.failed("open the folder", name)(cause))
    }

    /// Opens the folder `name`, unless there is nothing or something else of that name.
    pub fn child_if_any(&self, name: impl Name) -> Result<Option<Self>> {
        match self.metadata(name)? {
            Some(metadata) if metadata.is_dir() => Ok(Some(self.child(name)?)),
            _ => Ok(None),
        }
    }

    /// The names in this folder, in no order.
    pub fn names(&self) -> Result<Vec<OsString>> {
        let failed = |cause| DiskError::io("list", &self.path, cause);
        let mut names = Vec::new();
        for entry in self.dir.entries().map_err(failed)? {
            names.push(entry.map_err(failed)?.file_name());
        }
        Ok(names)
    }

    /// What is at `name`, if anything is. For a link, that is the link itself.
    pub fn metadata(&self, name: impl Name) -> Result<Option<Metadata>> {
        match self.dir.symlink_metadata(name) {
            Ok(metadata) => Ok(Some(metadata)),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(self.failed("read", name)(cause)),
        }
    }

    /// Whether anything is at `name`.
    pub fn contains(&self, name: impl Name) -> Result<bool> {
        Ok(self.metadata(name)?.is_some())
    }

    /// Whether a regular file is at `name`.
    pub fn contains_file(&self, name: impl Name) -> Result<bool> {
        Ok(self.metadata(name)?.is_some_and(|metadata| metadata.is_file()))
    }

    /// Opens a file for reading.
    pub fn open_file(&self, name: impl Name) -> Result<File> {
        let mut options = OpenOptions::new();
        // Without `nonblock`, a pipe in the file's place would hold the thread for ever.
        options.read(true).follow(FollowSymlinks::No).nonblock(true);
        let file = self.dir.open_with(name, &options).map_err(self.failed("read", name))?;
        Ok(file.into_std())
    }

    /// The first `limit` bytes of a file.
    pub fn read(&self, name: &str, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let file = self.open_file(name)?;
        file.take(limit).read_to_end(&mut bytes).map_err(self.failed("read", name))?;
        Ok(bytes)
    }

    /// The target of a link, as it is stored.
    pub fn read_link(&self, name: impl Name) -> Result<PathBuf> {
        self.dir.read_link_contents(name).map_err(self.failed("read", name))
    }

    /// Returns a function that turns the system's error into one that names the action and the path.
    pub fn failed(&self, action: &'static str, name: impl Name) -> impl Fn(io::Error) -> DiskError {
        move |cause| DiskError::io(action, self.path.join(name), cause)
    }
}

/// Changing. A step that finds its work done succeeds, so that a transaction can be run again after
/// a crash.
impl Folder {
    /// Opens the folder `name`, and makes it first if need be.
    pub fn create_child(&self, name: impl Name) -> Result<Self> {
        self.change("create", name, |dir| match dir.create_dir(name) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result,
        })?;
        self.child(name)
    }

    /// Opens a file for writing, and makes it first if need be. What is in it stays.
    pub fn create_file(&self, name: impl Name, executable: bool) -> Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).follow(FollowSymlinks::No).nonblock(true);
        platform::set_executable(&mut options, executable);
        let file = self.change("write", name, |dir| dir.open_with(name, &options))?;
        Ok(file.into_std())
    }

    /// Makes a new file in the place of whatever has that name, and syncs it.
    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.remove(name)?;
        let mut file = self.create_file(name, false)?;
        self.change("write", name, |_| {
            file.write_all(bytes)?;
            file.sync_all()
        })
    }

    /// Makes a link at `name`, which must be free.
    pub fn create_link(&self, name: impl Name, target: &Path) -> Result<()> {
        let create = |dir: &Dir| platform::create_link(dir, name.as_ref(), target);
        self.change("create the link", name, create)
    }

    /// Gives what is at `name` a second name in the folder `to`.
    ///
    /// Where the file system has no hard links, a file is copied. A socket or a pipe then stays
    /// behind, which loses nothing, since it holds no data.
    pub fn duplicate(&self, name: impl Name, to: &Self, new_name: impl Name) -> Result<()> {
        let Some(metadata) = self.metadata(name)? else { return Ok(()) };
        if metadata.is_symlink() {
            return to.create_link(new_name, &self.read_link(name)?);
        }
        let linked = self.change("keep", name, |dir| dir.hard_link(name, &to.dir, new_name));
        if linked.is_ok() || !metadata.is_file() {
            return Ok(());
        }

        let mut original = self.open_file(name)?;
        let mut copy = to.create_file(new_name, false)?;
        to.change("write", new_name, |_| {
            io::copy(&mut original, &mut copy)?;
            let metadata = original.metadata()?;
            // The file systems that have no hard links may have no permissions either.
            copy.set_permissions(metadata.permissions()).ok();
            copy.set_modified(metadata.modified()?)
        })
    }

    /// Lets other users do here just what they may do in `model`. A file system without modes is no
    /// failure.
    pub fn copy_access_from(&self, model: &Self) {
        platform::copy_access(&model.dir, &self.dir).ok();
    }

    /// Moves `name`, if it is there.
    pub fn rename(&self, name: impl Name, to: &Self, new_name: impl Name) -> Result<()> {
        if !self.contains(name)? {
            return Ok(());
        }
        self.change("move", name, |dir| dir.rename(name, &to.dir, new_name))
    }

    /// Makes the folders at and below `name` writable, or fails if that is not allowed.
    ///
    /// A transaction that will delete them calls this before it begins, because it could neither
    /// finish nor go back if the deletion failed halfway.
    pub fn make_removable(&self, name: impl Name) -> Result<()> {
        let Some(metadata) = self.metadata(name)? else { return Ok(()) };
        if metadata.is_dir() {
            let child = self.open_writable(name, &metadata)?;
            for name in child.names()? {
                child.make_removable(name.as_os_str())?;
            }
        }
        Ok(())
    }

    /// Deletes `name` with all that is in it, if it is there.
    pub fn remove(&self, name: impl Name) -> Result<()> {
        let Some(metadata) = self.metadata(name)? else { return Ok(()) };
        if !metadata.is_dir() {
            return self.change("delete", name, |dir| dir.remove_file_or_symlink(name));
        }

        let child = self.open_writable(name, &metadata)?;
        for name in child.names()? {
            child.remove(name.as_os_str())?;
        }
        // Windows does not delete a folder while a handle on it is open.
        drop(child);
        self.remove_empty(name)
    }

    /// Deletes the folder `name`, and fails unless it is there and empty.
    pub fn remove_empty(&self, name: impl Name) -> Result<()> {
        self.change("delete", name, |dir| dir.remove_dir(name))
    }

    /// Opens a folder whose content is to go, and makes it writable if it is not.
    fn open_writable(&self, name: impl Name, metadata: &Metadata) -> Result<Self> {
        if !platform::has_full_access(&self.dir, name.as_ref()) {
            let grant = |dir: &Dir| platform::grant_owner_access(dir, name.as_ref(), metadata);
            self.change("delete", name, grant)?;
        }
        self.child(name)
    }

    /// Every change to the names in a folder passes here, so that the tests can stop at each one in turn.
    fn change<T>(
        &self,
        action: &'static str,
        name: impl Name,
        work: impl FnOnce(&Dir) -> io::Result<T>,
    ) -> Result<T> {
        #[cfg(feature = "_faults")]
        super::fault::step().map_err(self.failed(action, name))?;
        work(&self.dir).map_err(self.failed(action, name))
    }
}

/// Locking and syncing.
impl Folder {
    /// Keeps other nodes out of a transaction in this folder, until the result is dropped. Where
    /// folders cannot be locked, it does nothing.
    pub fn claim(&self) -> Result<Option<File>> {
        let Ok(file) = self.open_file(".") else { return Ok(None) };
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            let cause = io::Error::other("another node is working on it");
            return Err(self.failed("change", "")(cause));
        }
        Ok(Some(file))
    }

    /// Makes the names in this folder durable. Only Unix can sync a folder.
    pub fn sync(&self) -> Result<()> {
        if cfg!(unix) {
            self.open_file(".")?.sync_all().map_err(self.failed("sync", ""))?;
        }
        Ok(())
    }

    /// Makes everything below this folder durable.
    #[cfg(target_os = "linux")]
    pub fn sync_deep(&self) -> Result<()> {
        // Syncing the whole file system costs far less than one call for each file.
        let synced = rustix::fs::syncfs(self.open_file(".")?);
        synced.map_err(io::Error::from).map_err(self.failed("sync", ""))
    }

    /// Makes everything below this folder durable.
    #[cfg(not(target_os = "linux"))]
    pub fn sync_deep(&self) -> Result<()> {
        for name in &self.names()? {
            let Some(metadata) = self.metadata(name)? else { continue };
            if metadata.is_dir() {
                self.child(name)?.sync_deep()?;
            } else if metadata.is_file() && !metadata.permissions().readonly() {
                // Windows syncs only a file that is open for writing.
                self.create_file(name, false)?.sync_all().map_err(self.failed("sync", name))?;
            }
        }
        self.sync()
    }
}
