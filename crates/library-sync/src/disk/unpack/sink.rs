//! Writes an archive's entries below one folder and nowhere else, and notes what it wrote.
#![cfg_attr(not(feature = "archives"), allow(dead_code, reason = "the formats use the rest"))]

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::File,
    io::{self, Read, Write},
    path::{Component, Path, PathBuf},
    time::SystemTime,
};

use tokio_util::sync::CancellationToken;

use crate::{
    Error, Skipped,
    disk::{
        Folder, Stamp,
        install::{Inventory, Written},
    },
    hash::Digest,
    manifest::{Entry, Kind, Links, MAX_DEPTH},
    names::{self, MARKER},
};

/// What an entry counts for by itself, so that the limit also bounds their number.
const ENTRY_BYTES: u64 = 4096;

/// Why an archive was not unpacked.
#[derive(Debug)]
pub(super) enum Fault {
    /// The archive is to blame.
    Bad(String),
    TooLarge(u64),
    Local(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Local(error)
    }
}

impl Fault {
    pub(super) fn damaged(cause: impl std::fmt::Display) -> Self {
        Self::Bad(format!("it is damaged ({})", cause.to_string().escape_debug()))
    }

    pub(super) fn encrypted() -> Self {
        Self::Bad("it is encrypted, and no password can be given".into())
    }

    fn entry(path: &Path, reason: &str) -> Self {
        Self::Bad(format!("its entry {path:?} {reason}"))
    }

    pub(super) fn at(self, entry: &str) -> Self {
        match self {
            Self::Bad(reason) => Self::Bad(format!("{reason} at {entry:?}")),
            other => other,
        }
    }

    pub(super) fn in_archive(self, path: PathBuf) -> Error {
        match self {
            Self::Bad(reason) => Error::BadArchive { path, reason },
            Self::TooLarge(limit) => Error::TooLarge { path, limit },
            Self::Local(error) => error,
        }
    }
}

struct Open {
    path: PathBuf,
    file: File,
    hasher: blake3::Hasher,
    modified: Option<SystemTime>,
}

pub(super) struct Sink {
    root: Folder,
    /// The last folder that was written to, since entries mostly come in order.
    parent: (PathBuf, Folder),
    open: Option<Open>,
    written: BTreeMap<String, Written>,
    /// They are made last, once it is known that none leads outside by way of another.
    links: Vec<(PathBuf, String)>,
    skipped: Vec<Skipped>,
    used: u64,
    limit: u64,
    buffer: Vec<u8>,
    cancel: CancellationToken,
}

impl Sink {
    pub(super) fn new(root: Folder, limit: u64, cancel: CancellationToken) -> Self {
        Self {
            parent: (PathBuf::new(), root.clone()),
            root,
            open: None,
            written: BTreeMap::new(),
            links: Vec::new(),
            skipped: Vec::new(),
            used: 0,
            limit,
            buffer: vec![0; 256 << 10],
            cancel,
        }
    }

    pub(super) fn folder(&mut self, path: &Path) -> Result<(), Fault> {
        let path = self.begin(path)?;
        self.enter(&path)
    }

    /// The bytes that are written from now on are this file's.
    pub(super) fn begin_file(
        &mut self,
        path: &Path,
        executable: bool,
        modified: Option<SystemTime>,
    ) -> Result<(), Fault> {
        let path = self.begin(path)?;
        let name = self.make_room(&path)?;
        let file = self.parent.1.create_file(name, executable)?;
        self.open = Some(Open { path, file, hasher: blake3::Hasher::new(), modified });
        Ok(())
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.charge(bytes.len() as u64)?;
        let Some(Open { path, file, hasher, .. }) = &mut self.open else { return Ok(()) };
        hasher.update(bytes);
        Ok(file.write_all(bytes).map_err(self.root.failed("write", &*path))?)
    }

    /// Writes all that `source` has, and returns how much that was.
    pub(super) fn pour(&mut self, source: &mut dyn Read) -> Result<u64, Fault> {
        let (mut buffer, start) = (std::mem::take(&mut self.buffer), self.used);
        loop {
            match source.read(&mut buffer) {
                Ok(0) => break,
                Ok(count) => self.write(&buffer[..count])?,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Fault::damaged(error)),
            }
        }
        self.buffer = buffer;
        Ok(self.used - start)
    }

    pub(super) fn link(&mut self, path: &Path, target: &str) -> Result<(), Fault> {
        let path = self.begin(path)?;
        self.links.push((path, target.to_owned()));
        Ok(())
    }

    /// A file with the content of an earlier entry. It is a copy, so that a change to one is not a
    /// change to both.
    pub(super) fn repeat(&mut self, path: &Path, of: &Path, executable: bool) -> Result<(), Fault> {
        let of = self.begin(of)?;
        let (Some(Written::File { .. }), Some(parent), Some(name)) =
            (self.written.get(&Inventory::key(&of)), of.parent(), of.file_name())
        else {
            return Err(Fault::entry(path, "is a link to a file that the archive does not hold"));
        };
        self.enter(parent)?;
        let mut source = self.parent.1.open_file(name)?;
        self.begin_file(path, executable, source.metadata().and_then(|m| m.modified()).ok())?;
        self.pour(&mut source).map(drop)
    }

    pub(super) fn skip(&mut self, path: &Path) -> Result<(), Fault> {
        let key = Inventory::key(&self.begin(path)?);
        self.skipped.push(Skipped::new(&key, "is neither a file, a folder nor a link"));
        Ok(())
    }

    /// Ends one archive.
    pub(super) fn finish(&mut self) -> Result<(), Fault> {
        self.close()?;
        let new = std::mem::take(&mut self.links);
        let earlier = self.written.iter().filter_map(|(path, written)| match written {
            Written::Link { target } => Some((path.clone(), target.clone())),
            _ => None,
        });
        let all = earlier.chain(new.iter().map(|(path, to)| (Inventory::key(path), to.clone())));
        let all =
            Vec::from_iter(all.map(|(path, target)| Entry { path, kind: Kind::Link { target } }));
        let links = Links::new(&all, |_| false);
        for Entry { path, .. } in &all {
            links.check(path).map_err(|reason| Fault::entry(Path::new(path), reason))?;
        }
        for (path, target) in new {
            let name = self.make_room(&path)?;
            self.parent.1.create_link(name, Path::new(&target))?;
            self.written.insert(Inventory::key(&path), Written::Link { target });
        }
        Ok(())
    }

    /// Moves it out, and leaves one that takes nothing.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.root.clone(), 0, self.cancel.clone()))
    }

    pub(super) fn into_written(self) -> (BTreeMap<String, Written>, Vec<Skipped>) {
        (self.written, self.skipped)
    }

    /// Ends the last entry, and returns the path of the next as plain names.
    fn begin(&mut self, path: &Path) -> Result<PathBuf, Fault> {
        self.close()?;
        self.charge(ENTRY_BYTES)?;
        let mut plain = PathBuf::new();
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::Normal(name)
                    if cfg!(windows) && !names::is_legal_on_windows(&name.to_string_lossy()) =>
                {
                    return Err(Fault::entry(path, "is not a legal name on Windows"));
                }
                Component::Normal(name) if name.as_encoded_bytes().contains(&0) => {
                    return Err(Fault::entry(path, "is not a legal name"));
                }
                Component::Normal(name) => plain.push(name),
                _ => return Err(Fault::entry(path, "leaves the folder")),
            }
        }
        match plain.iter().next().map(OsStr::to_string_lossy) {
            Some(top) if names::fold(&top) == MARKER => {
                Err(Fault::entry(path, "is a reserved name"))
            }
            Some(top) if matches!(top.as_bytes(), [b'A'..=b'Z' | b'a'..=b'z', b':']) => {
                Err(Fault::entry(path, "leaves the folder"))
            }
            _ if plain.iter().count() > MAX_DEPTH => Err(Fault::entry(path, "is too deep a path")),
            _ => Ok(plain),
        }
    }

    /// Makes the folders of `path`, and moves to the last.
    fn enter(&mut self, path: &Path) -> Result<(), Fault> {
        if self.parent.0 == path {
            return Ok(());
        }
        let (mut made, mut folder) = (PathBuf::new(), self.root.clone());
        for name in path {
            made.push(name);
            folder = match self.written.insert(Inventory::key(&made), Written::Folder) {
                Some(Written::Folder) => folder.create_child(name)?,
                None => self.charge(ENTRY_BYTES).and_then(|()| Ok(folder.create_child(name)?))?,
                Some(_) => return Err(Fault::entry(path, "leads through a file or a link")),
            };
        }
        self.parent = (made, folder);
        Ok(())
    }

    /// Moves to the folder of `path`, frees the name there and returns it. A later entry replaces
    /// an earlier one of the same path.
    fn make_room<'p>(&mut self, path: &'p Path) -> Result<&'p OsStr, Fault> {
        let Some((parent, name)) = path.parent().zip(path.file_name()) else {
            return Err(Fault::entry(path, "has no name"));
        };
        self.enter(parent)?;
        match self.written.get(&Inventory::key(path)) {
            Some(Written::Folder) => return Err(Fault::entry(path, "is also a folder")),
            Some(_) => self.parent.1.remove(name)?,
            None if self.parent.1.contains(name)? => {
                return Err(Fault::entry(path, "clashes with another name on this file system"));
            }
            None => {}
        }
        Ok(name)
    }

    fn close(&mut self) -> Result<(), Fault> {
        let Some(Open { path, file, hasher, modified }) = self.open.take() else { return Ok(()) };
        // Some games order their data by these times, but a file system may refuse one.
        modified.map(|time| file.set_modified(time));
        let (len, hash) = (hasher.count(), Digest(hasher.finalize().into()));
        let written = Written::File { len, hash, stamp: Stamp::of_file(&file).ok() };
        self.written.insert(Inventory::key(&path), written);
        Ok(())
    }

    fn charge(&mut self, bytes: u64) -> Result<(), Fault> {
        self.used = self.used.saturating_add(bytes);
        if self.cancel.is_cancelled() {
            return Err(Error::Stopped.into());
        }
        if self.used > self.limit { Err(Fault::TooLarge(self.limit)) } else { Ok(()) }
    }
}
