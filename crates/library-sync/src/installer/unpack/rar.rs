//! Reads RAR, solid or not, in one volume or several.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs::File,
    io::{self, Write},
    mem,
    path::PathBuf,
    rc::Rc,
};

use rars::{
    Archive, ArchiveReadOptions, ArchiveReader, AttrSource, ErrorKind, ExtractedEntryMeta,
    ExtractedLink, filename::LegacyNameEncoding, rar50,
};

use super::{failure::UnpackError, sink::Sink};

/// The largest dictionary of RAR 5. The decoder holds one in memory.
const MAX_DICTIONARY: u64 = 4 << 30;
/// A larger file than this is written while it is decoded.
const MAX_BUFFERED: u64 = 16 << 20;

/// The volumes of one archive, until its last has come.
#[derive(Default)]
pub(super) struct Volumes(Vec<Archive>);

impl Volumes {
    /// Takes the next volume. If it is the last of its archive, the whole archive is unpacked.
    pub(super) fn add(&mut self, file: File, sink: &mut Sink) -> Result<(), UnpackError> {
        let volume = ArchiveReader::read_reader(file).map_err(explain)?;
        if volume.members().any(|member| member.meta.is_encrypted) {
            return Err(UnpackError::encrypted());
        }
        let is_last = !has_next_volume(&volume)?;
        self.0.push(volume);
        if is_last {
            extract(&mem::take(&mut self.0), sink)?;
        }
        Ok(())
    }

    /// Fails if an archive still waits for a volume.
    pub(super) fn check_none_is_missing(&self) -> Result<(), UnpackError> {
        if !self.0.is_empty() {
            return Err(UnpackError::BadArchive("its next volume is missing".into()));
        }
        Ok(())
    }
}

fn has_next_volume(volume: &Archive) -> Result<bool, UnpackError> {
    // RAR 5 says so in its last block, whose presence also shows that the volume is whole.
    if let Some(volume) = volume.as_rar50() {
        return match volume.blocks.last() {
            Some(rar50::Block::End(end)) => Ok(end.has_next_volume()),
            _ => Err(UnpackError::damaged("its end is missing")),
        };
    }
    // In older versions, it shows in a last file that goes on in the next volume.
    match volume.members().last() {
        Some(last) => Ok(last.meta.is_split_after),
        None => Err(UnpackError::damaged("it has no files")),
    }
}

/// The decoder wants to own a writer for each entry, so those writers share the sink.
#[derive(Clone)]
struct SharedSink(Rc<RefCell<SinkAndError>>);

struct SinkAndError {
    sink: Sink,
    /// The decoder passes on only I/O errors, so the sink's own first error is kept here.
    error: Option<UnpackError>,
}

impl SharedSink {
    /// Works on the sink. If that fails, the error that is returned only stops the decoder.
    fn with(&self, work: impl FnOnce(&mut Sink) -> Result<(), UnpackError>) -> io::Result<()> {
        let shared = &mut *self.0.borrow_mut();
        if let Err(error) = work(&mut shared.sink) {
            shared.error.get_or_insert(error);
            return Err(io::Error::other("the entry was refused"));
        }
        Ok(())
    }
}

impl Write for SharedSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|sink| sink.write(bytes))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn extract(volumes: &[Archive], sink: &mut Sink) -> Result<(), UnpackError> {
    let shared = SharedSink(Rc::new(RefCell::new(SinkAndError { sink: sink.take(), error: None })));
    let mut times = HashMap::new();
    for member in volumes.iter().flat_map(Archive::members) {
        times.insert(member.meta.name.clone(), member.meta.modification_time());
    }

    let open_entry = |meta: &ExtractedEntryMeta| {
        let path = decode_path(&meta.name);
        if meta.is_directory {
            shared.with(|sink| sink.add_folder(&path))?;
        } else {
            let modified = times.get(&meta.name).copied().flatten();
            shared.with(|sink| sink.begin_file(&path, is_executable(meta), modified))?;
        }
        Ok(Box::new(shared.clone()) as Box<dyn Write>)
    };
    let add_link = |meta: &ExtractedEntryMeta, link: ExtractedLink| {
        let path = decode_path(&meta.name);
        let target = decode_path(link.target());
        shared.with(|sink| match link {
            ExtractedLink::HardLink { .. } | ExtractedLink::FileCopy { .. } => {
                sink.add_copy(&path, &target, is_executable(meta))
            }
            _ => sink.add_link(&path, &target.to_string_lossy()),
        })?;
        Ok(())
    };

    // With any limit on the total, the decoder streams each file instead of holding several.
    let options = ArchiveReadOptions::new()
        .with_max_total_output_bytes(u64::MAX)
        .with_rar50_dictionary_size_limit(MAX_DICTIONARY)
        .with_rar50_buffered_decode_limit(MAX_BUFFERED);
    let decoded = match volumes {
        [archive] => archive.extract_with_links(options, open_entry, add_link),
        _ => rars::extract_volumes_with_links(volumes, options, open_entry, add_link),
    };

    let shared = &mut *shared.0.borrow_mut();
    *sink = shared.sink.take();
    match shared.error.take() {
        Some(error) => Err(error),
        None => decoded.map_err(explain),
    }
}

/// A name that is not UTF-8 is from before Unicode, when DOS's code page was the usual one.
fn decode_path(name: &[u8]) -> PathBuf {
    let text = String::from_utf8(name.to_vec()).or_else(|_| LegacyNameEncoding::Cp437.decode(name));
    text.unwrap_or_default().replace('\\', "/").into()
}

fn is_executable(meta: &ExtractedEntryMeta) -> bool {
    meta.attr_source == AttrSource::Unix && meta.file_attr & 0o100 != 0
}

fn explain(error: rars::Error) -> UnpackError {
    match error.kind() {
        ErrorKind::PasswordRequired | ErrorKind::BadPassword => UnpackError::encrypted(),
        ErrorKind::UnsupportedFeature if error.to_string().contains("encrypt") => {
            UnpackError::encrypted()
        }
        ErrorKind::UnsupportedFeature | ErrorKind::ResourceLimit => {
            UnpackError::BadArchive(error.to_string())
        }
        _ => UnpackError::damaged(error),
    }
}
