//! Writes an archive's entries below one folder and nowhere else, and notes what it wrote.
#![cfg_attr(not(feature = "archives"), allow(dead_code, reason = "the formats use the rest"))]

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::File,
    io::{self, Read, Write},
    mem,
    path::{Component, Path, PathBuf},
    time::SystemTime,
};

use dunlin_transfer::{
    Skipped,
    internal::{
        disk::{Folder, Stamp, check_cancel},
        hash::Digest,
        manifest::{Entry, Kind, Links, MAX_DEPTH, names},
    },
};
use tokio_util::sync::CancellationToken;

use super::failure::UnpackError;
use crate::{
    convention::{InstallRules, names::MARKER},
    installer::inventory::{Inventory, Written},
};

/// What an entry counts for by itself, so that the limit on bytes also bounds the number of entries.
const ENTRY_BYTES: u64 = 4096;
const BUFFER_BYTES: usize = 256 << 10;

type Result<T> = std::result::Result<T, UnpackError>;

/// The file that is being written.
struct OpenFile {
    path: PathBuf,
    file: File,
    hasher: blake3::Hasher,
    modified: Option<SystemTime>,
}

/// Takes the entries of archives, one after the other. Beginning an entry ends the one before.
pub(super) struct Sink {
    root: Folder,
    /// The last folder that was written to, since entries mostly come in order.
    parent: Folder,
    parent_path: PathBuf,
    open: Option<OpenFile>,
    written: BTreeMap<String, Written>,
    /// Links are made at the end of their archive, once it is known that none leads outside by way
    /// of another.
    pending_links: Vec<(PathBuf, String)>,
    skipped: Vec<Skipped>,
    /// How much has been written, which must stay within the limit.
    used: u64,
    limit: u64,
    buffer: Vec<u8>,
    cancel: CancellationToken,
}

/// What the readers of the formats call.
impl Sink {
    pub(super) fn new(root: Folder, limit: u64, cancel: CancellationToken) -> Self {
        Self {
            parent: root.clone(),
            parent_path: PathBuf::new(),
            root,
            open: None,
            written: BTreeMap::new(),
            pending_links: Vec::new(),
            skipped: Vec::new(),
            used: 0,
            limit,
            buffer: vec![0; BUFFER_BYTES],
            cancel,
        }
    }

    pub(super) fn add_folder(&mut self, path: &Path) -> Result<()> {
        let path = self.begin_entry(path)?;
        self.enter(&path)
    }

    /// The bytes that are written from now on are this file's.
    pub(super) fn begin_file(
        &mut self,
        path: &Path,
        executable: bool,
        modified: Option<SystemTime>,
    ) -> Result<()> {
        let path = self.begin_entry(path)?;
        let name = self.make_room(&path)?;
        let file = self.parent.create_file(name, executable)?;
        self.open = Some(OpenFile { path, file, hasher: blake3::Hasher::new(), modified });
        Ok(())
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.charge(bytes.len() as u64)?;
        let Some(OpenFile { path, file, hasher, .. }) = &mut self.open else { return Ok(()) };
        hasher.update(bytes);
        file.write_all(bytes).map_err(self.root.failed("write", &*path))?;
        Ok(())
    }

    /// Writes all that `source` has, and returns how much that was.
    pub(super) fn write_from(&mut self, source: &mut dyn Read) -> Result<u64> {
        let used_before = self.used;
        // An error ends the whole install, so the buffer need not be put back then.
        let mut buffer = mem::take(&mut self.buffer);
        loop {
            match source.read(&mut buffer) {
                Ok(0) => break,
                Ok(count) => self.write(&buffer[..count])?,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(UnpackError::damaged(error)),
            }
        }
        self.buffer = buffer;
        Ok(self.used - used_before)
    }

    pub(super) fn add_link(&mut self, path: &Path, target: &str) -> Result<()> {
        let path = self.begin_entry(path)?;
        self.pending_links.push((path, target.to_owned()));
        Ok(())
    }

    /// Adds a file that has the content of an earlier entry, as a hard link in an archive does. It
    /// becomes a copy, so that a change to the one is not a change to both.
    pub(super) fn add_copy(
        &mut self,
        path: &Path,
        original: &Path,
        executable: bool,
    ) -> Result<()> {
        let original = self.begin_entry(original)?;
        let written = self.written.get(&Inventory::key(&original));
        let (Some(Written::File { .. }), Some(parent), Some(name)) =
            (written, original.parent(), original.file_name())
        else {
            let reason = "is a link to a file that the archive does not hold";
            return Err(UnpackError::bad_entry(path, reason));
        };

        self.enter(parent)?;
        let mut source = self.parent.open_file(name)?;
        let modified = source.metadata().and_then(|metadata| metadata.modified()).ok();
        self.begin_file(path, executable, modified)?;
        self.write_from(&mut source)?;
        Ok(())
    }

    /// Notes an entry that is not unpacked, such as a device.
    pub(super) fn skip(&mut self, path: &Path) -> Result<()> {
        let key = Inventory::key(&self.begin_entry(path)?);
        self.skipped.push(Skipped::new(&key, "is neither a file, a folder nor a link"));
        Ok(())
    }

    /// Ends one archive, and makes its links.
    pub(super) fn end_archive(&mut self) -> Result<()> {
        self.close_file();
        self.check_links()?;
        for (path, target) in mem::take(&mut self.pending_links) {
            let name = self.make_room(&path)?;
            self.parent.create_link(name, Path::new(&target))?;
            self.written.insert(Inventory::key(&path), Written::Link { target });
        }
        Ok(())
    }

    /// Moves the sink out, and leaves one that takes nothing.
    pub(super) fn take(&mut self) -> Self {
        let placeholder = Self::new(self.root.clone(), 0, self.cancel.clone());
        mem::replace(self, placeholder)
    }

    /// What was written, and what was left out.
    pub(super) fn into_written(self) -> (BTreeMap<String, Written>, Vec<Skipped>) {
        (self.written, self.skipped)
    }
}

impl Sink {
    /// Ends the last entry, and returns the path of the next as plain names.
    fn begin_entry(&mut self, path: &Path) -> Result<PathBuf> {
        self.close_file();
        self.charge(ENTRY_BYTES)?;
        plain_path(path).map_err(|reason| UnpackError::bad_entry(path, reason))
    }

    /// Checks the links of earlier archives again too, because a new link can redirect them.
    fn check_links(&self) -> Result<()> {
        let link =
            |path, target: &String| Entry { path, kind: Kind::Link { target: target.clone() } };
        let mut entries = Vec::new();
        for (path, written) in &self.written {
            if let Written::Link { target } = written {
                entries.push(link(path.clone(), target));
            }
        }
        for (path, target) in &self.pending_links {
            entries.push(link(Inventory::key(path), target));
        }

        let links = Links::new(&entries, &InstallRules);
        for Entry { path, .. } in &entries {
            links.check(path).map_err(|reason| UnpackError::bad_entry(Path::new(path), reason))?;
        }
        Ok(())
    }

    /// Makes the folders of `path`, and moves to the last of them.
    fn enter(&mut self, path: &Path) -> Result<()> {
        if self.parent_path == path {
            return Ok(());
        }
        let mut folder = self.root.clone();
        let mut folder_path = PathBuf::new();
        for name in path {
            folder_path.push(name);
            match self.written.insert(Inventory::key(&folder_path), Written::Folder) {
                Some(Written::Folder) => {}
                // A folder that is only implied by a path counts as an entry too.
                None => self.charge(ENTRY_BYTES)?,
                Some(_) => {
                    return Err(UnpackError::bad_entry(path, "leads through a file or a link"));
                }
            }
            folder = folder.create_child(name)?;
        }
        self.parent = folder;
        self.parent_path = folder_path;
        Ok(())
    }

    /// Moves to the folder of `path`, frees the name there and returns it. A later entry replaces
    /// an earlier one of the same path.
    fn make_room<'p>(&mut self, path: &'p Path) -> Result<&'p OsStr> {
        let refuse = |reason| Err(UnpackError::bad_entry(path, reason));
        let Some((parent, name)) = path.parent().zip(path.file_name()) else {
            return refuse("has no name");
        };
        self.enter(parent)?;
        match self.written.get(&Inventory::key(path)) {
            Some(Written::Folder) => return refuse("is also a folder"),
            Some(_) => self.parent.remove(name)?,
            // The name is taken though it was never written, so the file system ignores case.
            None if self.parent.contains(name)? => {
                return refuse("clashes with another name on this file system");
            }
            None => {}
        }
        Ok(name)
    }

    fn close_file(&mut self) {
        let Some(OpenFile { path, file, hasher, modified }) = self.open.take() else { return };
        // Some games order their data by these times. A file system that refuses one is no failure.
        if let Some(time) = modified {
            file.set_modified(time).ok();
        }
        let written = Written::File {
            len: hasher.count(),
            hash: Digest(hasher.finalize().into()),
            stamp: Stamp::of_file(&file).ok(),
        };
        self.written.insert(Inventory::key(&path), written);
    }

    /// Counts bytes against the limit. All work passes here, so this also looks out for a cancel.
    fn charge(&mut self, bytes: u64) -> Result<()> {
        check_cancel(&self.cancel)?;
        self.used = self.used.saturating_add(bytes);
        if self.used > self.limit {
            return Err(UnpackError::TooLarge(self.limit));
        }
        Ok(())
    }
}

/// The path of an entry as plain names, or why it must not be written.
fn plain_path(path: &Path) -> std::result::Result<PathBuf, &'static str> {
    const LEAVES: &str = "leaves the folder";
    let mut plain = PathBuf::new();
    for component in path.components() {
        let name = match component {
            Component::Normal(name) => name,
            Component::CurDir => continue,
            _ => return Err(LEAVES),
        };
        if cfg!(windows) && !names::is_legal_on_windows(&name.to_string_lossy()) {
            return Err("is not a legal name on Windows");
        }
        if name.as_encoded_bytes().contains(&0) {
            return Err("is not a legal name");
        }
        plain.push(name);
    }

    if let Some(top) = plain.iter().next().map(OsStr::to_string_lossy) {
        if names::fold(&top) == MARKER {
            return Err("is a reserved name");
        }
        // `C:` is a plain name here, but whoever packed it meant a drive.
        if matches!(top.as_bytes(), [b'A'..=b'Z' | b'a'..=b'z', b':']) {
            return Err(LEAVES);
        }
    }
    if plain.iter().count() > MAX_DEPTH {
        return Err("is too deep a path");
    }
    Ok(plain)
}
