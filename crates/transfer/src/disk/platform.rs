//! What differs between operating systems, behind one set of functions.

use std::{
    fs::File,
    io,
    path::{MAIN_SEPARATOR, Path},
};

use cap_std::fs::{Dir, Metadata, OpenOptions};

/// Tells a file or folder from another that takes its path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileIdentity {
    device: u64,
    inode: u64,
}

impl FileIdentity {
    /// The identity, on systems that report one.
    pub fn of(metadata: &Metadata) -> Option<Self> {
        system::identity(metadata).map(|(device, inode)| Self { device, inode })
    }

    pub(crate) fn is_on_device_of(self, other: Self) -> bool {
        self.device == other.device
    }
}

/// Whether the file's owner may run it. Systems that have no such bit say no.
pub fn is_executable(metadata: &Metadata) -> bool {
    system::is_executable(metadata)
}

/// The target of a link with `/` between its names, and at its start unless it is relative. There
/// is none if it is not Unicode.
pub fn link_target(target: &Path) -> Option<String> {
    let text = target.to_str()?.replace(MAIN_SEPARATOR, "/");
    // A Windows path such as `C:/x` is absolute, and must not pass for a relative one.
    if target.has_root() && !text.starts_with('/') {
        return Some(format!("/{text}"));
    }
    Some(text)
}

/// Fills `buffer` from `offset` on. Several threads may do that on one open file at once.
pub(crate) fn read_exact_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        match system::read_at(file, buffer, offset) {
            Ok(0) => return Err(io::Error::other("it changed while it was read")),
            Ok(count) => {
                buffer = &mut buffer[count..];
                offset += count as u64;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub(super) use system::{
    change_time, copy_access, create_link, grant_owner_access, has_full_access, set_executable,
};

#[cfg(unix)]
mod system {
    use std::os::unix::fs::FileExt;

    use cap_std::fs::{MetadataExt, OpenOptionsExt, Permissions, PermissionsExt};
    use rustix::fs::{Access, AtFlags, accessat};

    use super::*;

    const OWNER_MAY_RUN: u32 = 0o100;
    const OWNER_MAY_DO_ALL: u32 = 0o700;

    pub(super) fn identity(metadata: &Metadata) -> Option<(u64, u64)> {
        Some((metadata.dev(), metadata.ino()))
    }

    pub(super) fn is_executable(metadata: &Metadata) -> bool {
        metadata.mode() & OWNER_MAY_RUN != 0
    }

    pub(super) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        file.read_at(buffer, offset)
    }

    /// When anything about the file last changed, in nanoseconds since 1970.
    pub(in crate::disk) fn change_time(metadata: &Metadata) -> i64 {
        metadata.ctime().wrapping_mul(1_000_000_000).wrapping_add(metadata.ctime_nsec())
    }

    /// Sets the mode of a file that `options` create. The user's umask then narrows it.
    pub(in crate::disk) fn set_executable(options: &mut OpenOptions, executable: bool) {
        options.mode(if executable { 0o777 } else { 0o666 });
    }

    pub(in crate::disk) fn create_link(dir: &Dir, name: &Path, target: &Path) -> io::Result<()> {
        dir.symlink_contents(target, name)
    }

    /// Whether this process may list, enter and change the folder `name`.
    pub(in crate::disk) fn has_full_access(dir: &Dir, name: &Path) -> bool {
        let all = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
        accessat(dir, name, all, AtFlags::empty()).is_ok()
    }

    /// Gives `name` the mode in `metadata`, with all rights for its owner added.
    pub(in crate::disk) fn grant_owner_access(
        dir: &Dir,
        name: &Path,
        metadata: &Metadata,
    ) -> io::Result<()> {
        let mode = metadata.permissions().mode() | OWNER_MAY_DO_ALL;
        dir.set_permissions(name, Permissions::from_mode(mode))
    }

    /// Lets other users do in `dir` just what they may do in `model`.
    pub(in crate::disk) fn copy_access(model: &Dir, dir: &Dir) -> io::Result<()> {
        grant_owner_access(dir, Path::new("."), &model.dir_metadata()?)
    }
}

/// Windows has no modes and no change time, and Dunlin does not read its file identities.
#[cfg(windows)]
mod system {
    use std::{os::windows::fs::FileExt, path::PathBuf};

    use cap_fs_ext::DirExt;

    use super::*;

    pub(super) fn identity(_: &Metadata) -> Option<(u64, u64)> {
        None
    }

    pub(super) fn is_executable(_: &Metadata) -> bool {
        false
    }

    pub(super) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        file.seek_read(buffer, offset)
    }

    pub(in crate::disk) fn change_time(_: &Metadata) -> i64 {
        0
    }

    pub(in crate::disk) fn set_executable(_: &mut OpenOptions, _: bool) {}

    pub(in crate::disk) fn create_link(dir: &Dir, name: &Path, target: &Path) -> io::Result<()> {
        // Windows does not follow a target that has `/` in it, and collecting the names mends that.
        let target: PathBuf = target.iter().collect();
        DirExt::symlink(dir, target, name)
    }

    pub(in crate::disk) fn has_full_access(_: &Dir, _: &Path) -> bool {
        true
    }

    pub(in crate::disk) fn grant_owner_access(_: &Dir, _: &Path, _: &Metadata) -> io::Result<()> {
        Ok(())
    }

    pub(in crate::disk) fn copy_access(_: &Dir, _: &Dir) -> io::Result<()> {
        Ok(())
    }
}
