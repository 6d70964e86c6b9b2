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

use crate::{Error, error::Result};

/// One name in a folder.
pub(crate) trait Name: AsRef<Path> + Copy {}

impl<T: AsRef<Path> + Copy> Name for T {}

#[derive(Debug, Clone)]
pub(crate) struct Folder {
    dir: Arc<Dir>,
    path: PathBuf,
}

impl Folder {
    /// Opens a path that the user gave, which may lead through links.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let dir = Dir::open_ambient_dir(path, cap_std::ambient_authority());
        let dir = dir.map_err(|cause| Error::io("open the folder", path, cause))?;
        Ok(Self { dir: Arc::new(dir), path: path.to_owned() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn child(&self, name: impl Name) -> Result<Self> {
        let explain = |cause| match self.dir.symlink_metadata(name) {
            Ok(metadata) if metadata.is_symlink() => {
                io::Error::other("it is a link, and links are not followed")
            }
            _ => cause,
        };
        let dir = self.dir.open_dir_nofollow(name).map_err(explain);
        let dir = dir.map_err(self.failed("open the folder", name))?;
        Ok(Self { dir: Arc::new(dir), path: self.path.join(name) })
    }

    /// The folder `name`, unless there is nothing or something else of that name.
    pub(crate) fn child_if_any(&self, name: impl Name) -> Result<Option<Self>> {
        self.metadata(name)?.filter(Metadata::is_dir).map(|_| self.child(name)).transpose()
    }

    pub(crate) fn create_child(&self, name: impl Name) -> Result<Self> {
        self.change("create", name, |dir| match dir.create_dir(name) {
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result,
        })?;
        self.child(name)
    }

    /// Lets others do here what they may in `model`. A file system without modes is no failure.
    pub(crate) fn close_like(&self, model: &Self) {
        #[cfg(unix)]
        if let Ok(model) = model.dir.dir_metadata() {
            use cap_std::fs::{Permissions, PermissionsExt};
            let mode = model.permissions().mode() | 0o700;
            self.dir.set_permissions(".", Permissions::from_mode(mode)).ok();
        }
        #[cfg(not(unix))]
        let _ = model;
    }

    pub(crate) fn names(&self) -> Result<Vec<OsString>> {
        let names = self.dir.entries().and_then(|all| all.map(|e| Ok(e?.file_name())).collect());
        names.map_err(|cause| Error::io("list", &self.path, cause))
    }

    pub(crate) fn metadata(&self, name: impl Name) -> Result<Option<Metadata>> {
        match self.dir.symlink_metadata(name) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            result => result.map(Some).map_err(self.failed("read", name)),
        }
    }

    pub(crate) fn contains(&self, name: impl Name) -> Result<bool> {
        Ok(self.metadata(name)?.is_some())
    }

    pub(crate) fn open_file(&self, name: impl Name) -> Result<File> {
        // Without `nonblock`, a pipe in the file's place would hold the thread for ever.
        let mut options = OpenOptions::new();
        options.read(true).follow(FollowSymlinks::No).nonblock(true);
        Ok(self.dir.open_with(name, &options).map_err(self.failed("read", name))?.into_std())
    }

    /// Opens a file for writing, and keeps what is in it.
    pub(crate) fn create_file(&self, name: impl Name, executable: bool) -> Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).follow(FollowSymlinks::No).nonblock(true);
        #[cfg(unix)]
        cap_std::fs::OpenOptionsExt::mode(&mut options, if executable { 0o777 } else { 0o666 });
        #[cfg(not(unix))]
        let _ = executable;
        Ok(self.change("write", name, |dir| dir.open_with(name, &options))?.into_std())
    }

    /// The first `limit` bytes of a file.
    pub(crate) fn read(&self, name: &str, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.open_file(name)?.take(limit).read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(self.failed("read", name))
    }

    /// Makes a new file, and syncs it.
    pub(crate) fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.remove(name)?;
        let mut file = self.create_file(name, false)?;
        self.change("write", name, |_| file.write_all(bytes).and_then(|()| file.sync_all()))
    }

    pub(crate) fn read_link(&self, name: impl Name) -> Result<PathBuf> {
        self.dir.read_link_contents(name).map_err(self.failed("read", name))
    }

    pub(crate) fn create_link(&self, name: impl Name, target: &Path) -> Result<()> {
        #[cfg(not(windows))]
        let create = |dir: &Dir| dir.symlink_contents(target, name);
        #[cfg(windows)]
        let create = |dir: &Dir| DirExt::symlink(dir, PathBuf::from_iter(target), name);
        self.change("create the link", name, create)
    }

    /// Gives what is at `name` a second name, or copies it where the file system cannot do that.
    /// A socket or pipe holds nothing, and then stays behind.
    pub(crate) fn duplicate(&self, name: impl Name, to: &Self, new_name: impl Name) -> Result<()> {
        let Some(metadata) = self.metadata(name)? else { return Ok(()) };
        if metadata.is_symlink() {
            return to.create_link(new_name, &self.read_link(name)?);
        }
        let linked = self.change("keep", name, |dir| dir.hard_link(name, &to.dir, new_name));
        if linked.is_ok() || !metadata.is_file() {
            return Ok(());
        }
        let (mut old, mut new) = (self.open_file(name)?, to.create_file(new_name, false)?);
        to.change("write", new_name, |_| {
            io::copy(&mut old, &mut new)?;
            let old = old.metadata()?;
            // The file systems that have no hard links may have no permissions either.
            new.set_permissions(old.permissions()).ok();
            new.set_modified(old.modified()?)
        })
    }

    /// Moves `name`, if it is there.
    pub(crate) fn rename(&self, name: impl Name, to: &Self, new_name: impl Name) -> Result<()> {
        if !self.contains(name)? {
            return Ok(());
        }
        self.change("move", name, |dir| dir.rename(name, &to.dir, new_name))
    }

    /// Makes the folders at and below `name` writable, or fails if that is not allowed. A
    /// transaction must find that out before it begins.
    pub(crate) fn make_removable(&self, name: impl Name) -> Result<()> {
        let Some(metadata) = self.metadata(name)?.filter(Metadata::is_dir) else { return Ok(()) };
        let child = self.open_up(name, &metadata)?;
        child.names()?.iter().try_for_each(|name| child.make_removable(name.as_os_str()))
    }

    /// Deletes `name` with all that is in it, if it is there.
    pub(crate) fn remove(&self, name: impl Name) -> Result<()> {
        match self.metadata(name)? {
            Some(metadata) if metadata.is_dir() => {
                let child = self.open_up(name, &metadata)?;
                child.names()?.iter().try_for_each(|name| child.remove(name.as_os_str()))?;
                drop(child);
                self.remove_empty(name)
            }
            Some(_) => self.change("delete", name, |dir| dir.remove_file_or_symlink(name)),
            None => Ok(()),
        }
    }

    pub(crate) fn remove_empty(&self, name: impl Name) -> Result<()> {
        self.change("delete", name, |dir| dir.remove_dir(name))
    }

    /// Keeps other nodes on the same library out of a transaction here, until it is dropped. Where
    /// folders cannot be locked, it does nothing.
    pub(crate) fn claim(&self) -> Result<Option<File>> {
        let file = self.open_file(".").ok();
        match file.as_ref().map(File::try_lock) {
            Some(Err(TryLockError::WouldBlock)) => {
                Err(self.failed("change", "")(io::Error::other("another node is working on it")))
            }
            _ => Ok(file),
        }
    }

    /// Makes the names in this folder durable.
    pub(crate) fn sync(&self) -> Result<()> {
        #[cfg(unix)]
        self.open_file(".")?.sync_all().map_err(self.failed("sync", ""))?;
        Ok(())
    }

    /// Makes everything below this folder durable. One call costs far less than one for each file.
    #[cfg(target_os = "linux")]
    pub(crate) fn sync_deep(&self) -> Result<()> {
        rustix::fs::syncfs(self.open_file(".")?).map_err(|e| self.failed("sync", "")(e.into()))
    }

    /// Makes everything below this folder durable.
    #[cfg(not(target_os = "linux"))]
    pub(crate) fn sync_deep(&self) -> Result<()> {
        for name in &self.names()? {
            if let Some(child) = self.child_if_any(name)? {
                child.sync_deep()?;
            } else if self
                .metadata(name)?
                .is_some_and(|m| m.is_file() && !m.permissions().readonly())
            {
                self.create_file(name, false)?.sync_all().map_err(self.failed("sync", name))?;
            }
        }
        self.sync()
    }

    pub(crate) fn failed(
        &self,
        action: &'static str,
        name: impl Name,
    ) -> impl Fn(io::Error) -> Error {
        move |cause| Error::io(action, self.path.join(name), cause)
    }

    /// Opens a folder whose content is to go, and makes it writable if it is not.
    fn open_up(&self, name: impl Name, metadata: &Metadata) -> Result<Self> {
        #[cfg(unix)]
        {
            use cap_std::fs::{Permissions, PermissionsExt};
            use rustix::fs::{Access, AtFlags, accessat};

            let all = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
            if accessat(&*self.dir, name.as_ref(), all, AtFlags::empty()).is_err() {
                let permissions = Permissions::from_mode(metadata.permissions().mode() | 0o700);
                self.change("delete", name, |dir| dir.set_permissions(name, permissions))?;
            }
        }
        #[cfg(not(unix))]
        let _ = metadata;
        self.child(name)
    }

    /// Every change to a folder passes here, so the tests can stop at each in turn.
    fn change<T>(
        &self,
        action: &'static str,
        name: impl Name,
        work: impl FnOnce(&Dir) -> io::Result<T>,
    ) -> Result<T> {
        #[cfg(test)]
        super::tests::fault::step().map_err(self.failed(action, name))?;
        work(&self.dir).map_err(self.failed(action, name))
    }
}
