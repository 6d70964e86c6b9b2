//! Reads and writes the chunks of a manifest below a folder, one name at a time.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
};

use super::{Folder, Stamp};
use crate::{
    error::Result,
    manifest::{Entry, Kind, Manifest, Place},
};

/// Keeps the last folder and file open, since paths mostly come in order.
#[derive(Debug)]
pub(crate) struct Tree<'a> {
    root: &'a Folder,
    parent: (String, Folder),
    /// The file of one entry, and whether it is open for writing.
    file: Option<((usize, bool), File)>,
}

impl<'a> Tree<'a> {
    pub(crate) fn new(root: &'a Folder) -> Self {
        Self { root, parent: (String::new(), root.clone()), file: None }
    }

    /// The folder that holds `path`, and the name in it.
    pub(crate) fn locate<'p>(&mut self, path: &'p str) -> Result<(&Folder, &'p str)> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        if self.parent.0 != parent {
            let mut steps = parent.split_terminator('/');
            let folder = steps.try_fold(self.root.clone(), |folder, step| folder.child(step))?;
            self.parent = (parent.to_owned(), folder);
        }
        Ok((&self.parent.1, name))
    }

    /// Appends the bytes at `place` to `buffer`, unverified.
    pub(crate) fn read(
        &mut self,
        manifest: &Manifest,
        place: Place,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        self.with_file(manifest, place, false, |mut file| {
            let len = place.chunk.len();
            buffer.reserve(len);
            file.seek(SeekFrom::Start(place.offset))?;
            let is_whole = file.take(len as u64).read_to_end(buffer)? == len;
            is_whole.then_some(()).ok_or(io::ErrorKind::UnexpectedEof.into())
        })
    }

    /// The bytes at `place`, if they are there and are right.
    pub(crate) fn read_verified(&mut self, manifest: &Manifest, place: Place) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read(manifest, place, &mut bytes).ok()?;
        (crate::manifest::Chunk::of(&bytes) == place.chunk).then_some(bytes)
    }

    pub(crate) fn write(&mut self, manifest: &Manifest, place: Place, bytes: &[u8]) -> Result<()> {
        self.with_file(manifest, place, true, |mut file| {
            file.seek(SeekFrom::Start(place.offset))?;
            file.write_all(bytes)
        })
    }

    /// The present stamp of the file that holds `place`.
    pub(crate) fn stamp(&mut self, manifest: &Manifest, place: Place) -> Result<Stamp> {
        self.with_file(manifest, place, false, Stamp::of_file)
    }

    fn with_file<T>(
        &mut self,
        manifest: &Manifest,
        place: Place,
        write: bool,
        work: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T> {
        let (Entry { path, kind }, key) = (&manifest.entries()[place.entry], (place.entry, write));
        let file = match self.file.take() {
            Some((open, file)) if open == key => file,
            _ => match (self.locate(path)?, write) {
                ((folder, name), false) => folder.open_file(name)?,
                ((folder, name), true) => {
                    folder.create_file(name, matches!(kind, Kind::File { executable: true, .. }))?
                }
            },
        };
        let result = work(&self.file.insert((key, file)).1);
        result.map_err(self.root.failed(if write { "write" } else { "read" }, path))
    }
}
