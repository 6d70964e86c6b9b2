//! An open folder. Its methods take one name, follow no link, and name the path in their errors.

use std::{
    ffi::OsString,
    fs::File,
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::fs::{Dir, Metadata, OpenOptions};

use crate::{
    Error,
    error::Result,
    identity::store::{self, Stored},
};

/// The most that is read of one of our own records.
const MAX_RECORD: u64 = 64 << 20;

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

    pub(crate) fn child(&self, name: &str) -> Result<Self> {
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
    pub(crate) fn child_if_any(&self, name: &str) -> Result<Option<Self>> {
        self.metadata(name)?.filter(Metadata::is_dir).map(|_| self.child(name)).transpose()
    }

    pub(crate) fn create_child(&self, name: &str) -> Result<Self> {
        match self.dir.create_dir(name) {
            Err(cause) if cause.kind() != ErrorKind::AlreadyExists => {
                Err(self.failed("create", name)(cause))
            }
            _ => self.child(name),
        }
    }

    pub(crate) fn names(&self) -> Result<Vec<OsString>> {
        let names = self.dir.entries().and_then(|all| all.map(|e| Ok(e?.file_name())).collect());
        names.map_err(|cause| Error::io("list", &self.path, cause))
    }

    pub(crate) fn metadata(&self, name: &str) -> Result<Option<Metadata>> {
        match self.dir.symlink_metadata(name) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            result => result.map(Some).map_err(self.failed("read", name)),
        }
    }

    pub(crate) fn contains(&self, name: &str) -> Result<bool> {
        Ok(self.metadata(name)?.is_some())
    }

    pub(crate) fn open_file(&self, name: &str) -> Result<File> {
        // Without `nonblock`, a pipe in the file's place would hold the thread for ever.
        let mut options = OpenOptions::new();
        options.read(true).follow(FollowSymlinks::No).nonblock(true);
        Ok(self.dir.open_with(name, &options).map_err(self.failed("read", name))?.into_std())
    }

    /// Opens a file for writing, and keeps what is in it.
    pub(crate) fn create_file(&self, name: &str, executable: bool) -> Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).follow(FollowSymlinks::No).nonblock(true);
        #[cfg(unix)]
        cap_std::fs::OpenOptionsExt::mode(&mut options, if executable { 0o777 } else { 0o666 });
        #[cfg(not(unix))]
        let _ = executable;
        Ok(self.dir.open_with(name, &options).map_err(self.failed("write", name))?.into_std())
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
        file.write_all(bytes).and_then(|()| file.sync_all()).map_err(self.failed("write", name))
    }

    pub(crate) fn load<T: Stored>(&self, name: &str) -> Result<Option<T>> {
        if !self.contains(name)? {
            return Ok(None);
        }
        Ok(Some(store::decode(&self.path.join(name), &self.read(name, MAX_RECORD)?)?))
    }

    /// Replaces a record atomically, by way of a file in `scratch`.
    pub(crate) fn save(&self, name: &str, record: &impl Stored, scratch: &Self) -> Result<()> {
        scratch.write("record.tmp", &store::encode(record))?;
        scratch.rename("record.tmp", self, name)?;
        self.sync()
    }

    pub(crate) fn read_link(&self, name: &str) -> Result<PathBuf> {
        self.dir.read_link_contents(name).map_err(self.failed("read", name))
    }

    pub(crate) fn create_link(&self, name: &str, target: &str) -> Result<()> {
        #[cfg(not(windows))]
        let created = self.dir.symlink_contents(target, name);
        #[cfg(windows)]
        let created = DirExt::symlink(&*self.dir, target.replace('/', "\\"), name);
        created.map_err(self.failed("create the link", name))
    }

    /// Moves `name`, if it is there.
    pub(crate) fn rename(&self, name: &str, to: &Self, new_name: &str) -> Result<()> {
        if !self.contains(name)? {
            return Ok(());
        }
        self.dir.rename(name, &to.dir, new_name).map_err(self.failed("move", name))
    }

    /// Makes the folders at and below `name` writable, or fails if that is not allowed. A commit
    /// must find that out before it begins.
    #[cfg(unix)]
    pub(crate) fn make_removable(&self, name: &str) -> Result<()> {
        use cap_std::fs::{Permissions, PermissionsExt};
        use rustix::fs::{Access, AtFlags, accessat};

        let Some(metadata) = self.metadata(name)?.filter(Metadata::is_dir) else { return Ok(()) };
        let all = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
        if accessat(&*self.dir, name, all, AtFlags::empty()).is_err() {
            let permissions = Permissions::from_mode(metadata.permissions().mode() | 0o700);
            self.dir.set_permissions(name, permissions).map_err(self.failed("replace", name))?;
        }
        let child = self.child(name)?;
        child.names()?.iter().filter_map(|n| n.to_str()).try_for_each(|n| child.make_removable(n))
    }

    /// Deletes `name` with all that is in it, if it is there.
    pub(crate) fn remove(&self, name: &str) -> Result<()> {
        let removed = match self.metadata(name)? {
            Some(metadata) if metadata.is_dir() => self.dir.remove_dir_all(name),
            Some(_) => self.dir.remove_file_or_symlink(name),
            None => Ok(()),
        };
        removed.map_err(self.failed("delete", name))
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
        for name in self.names()?.iter().filter_map(|name| name.to_str()) {
            if let Some(child) = self.child_if_any(name)? {
                child.sync_deep()?;
            } else if self.metadata(name)?.is_some_and(|metadata| metadata.is_file()) {
                self.create_file(name, false)?.sync_all().map_err(self.failed("sync", name))?;
            }
        }
        self.sync()
    }

    pub(crate) fn failed(&self, action: &'static str, name: &str) -> impl Fn(io::Error) -> Error {
        move |cause| Error::io(action, self.path.join(name), cause)
    }
}
