//! Reads and writes the chunks of a manifest below a folder.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
};

use super::{failure::Result, folder::Folder, stamp::Stamp};
use crate::manifest::{Chunk, Entry, Kind, Manifest, Place};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

#[derive(Debug)]
struct OpenFile {
    /// The index of the file among the manifest's entries.
    entry: usize,
    access: Access,
    file: File,
}

/// Finds paths below a folder, one name at a time.
///
/// It keeps the last folder and the last file open, since paths mostly come in order. So one tree
/// serves one manifest, on one thread.
#[derive(Debug)]
pub struct Tree<'a> {
    root: &'a Folder,
    /// The last folder that was located, with its path from the root.
    parent: Folder,
    parent_path: String,
    open: Option<OpenFile>,
}

impl<'a> Tree<'a> {
    /// The tree below `root`.
    pub fn new(root: &'a Folder) -> Self {
        Self { root, parent: root.clone(), parent_path: String::new(), open: None }
    }

    /// The folder that holds `path`, and the name in that folder.
    pub fn locate<'p>(&mut self, path: &'p str) -> Result<(&Folder, &'p str)> {
        let (parent_path, name) = path.rsplit_once('/').unwrap_or(("", path));
        if self.parent_path != parent_path {
            let mut folder = self.root.clone();
            for step in parent_path.split_terminator('/') {
                folder = folder.child(step)?;
            }
            self.parent = folder;
            self.parent_path = parent_path.to_owned();
        }
        Ok((&self.parent, name))
    }

    /// Appends the bytes at `place` to `buffer`, without verifying them.
    pub(crate) fn read(
        &mut self,
        manifest: &Manifest,
        place: Place,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        self.with_file(manifest, place, Access::Read, |mut file| {
            let len = place.chunk.len();
            buffer.reserve(len);
            file.seek(SeekFrom::Start(place.offset))?;
            // Unlike `read_exact`, this does not need the buffer to be filled with zeros first.
            if file.take(len as u64).read_to_end(buffer)? < len {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Ok(())
        })
    }

    /// The bytes at `place`, if they are there and have the chunk's hash.
    pub(crate) fn read_verified(&mut self, manifest: &Manifest, place: Place) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read(manifest, place, &mut bytes).ok()?;
        (Chunk::of(&bytes) == place.chunk).then_some(bytes)
    }

    /// Writes a chunk, and makes its file first if need be.
    pub(crate) fn write(&mut self, manifest: &Manifest, place: Place, bytes: &[u8]) -> Result<()> {
        self.with_file(manifest, place, Access::Write, |mut file| {
            file.seek(SeekFrom::Start(place.offset))?;
            file.write_all(bytes)
        })
    }

    /// The present stamp of the file that holds `place`.
    pub(crate) fn stamp(&mut self, manifest: &Manifest, place: Place) -> Result<Stamp> {
        self.with_file(manifest, place, Access::Read, Stamp::of_file)
    }

    fn with_file<T>(
        &mut self,
        manifest: &Manifest,
        place: Place,
        access: Access,
        work: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T> {
        let entry = &manifest.entries()[place.entry];
        let file = match self.open.take() {
            Some(open) if open.entry == place.entry && open.access == access => open.file,
            _ => self.open_entry(entry, access)?,
        };
        let result = work(&file);
        self.open = Some(OpenFile { entry: place.entry, access, file });

        let action = match access {
            Access::Read => "read",
            Access::Write => "write",
        };
        result.map_err(self.root.failed(action, &entry.path))
    }

    fn open_entry(&mut self, entry: &Entry, access: Access) -> Result<File> {
        let (folder, name) = self.locate(&entry.path)?;
        match access {
            Access::Read => folder.open_file(name),
            Access::Write => {
                let executable = matches!(entry.kind, Kind::File { executable: true, .. });
                folder.create_file(name, executable)
            }
        }
    }
}
