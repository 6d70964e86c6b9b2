//! RAR, solid or not, in one volume or several.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs::File,
    io::{self, Write},
    path::PathBuf,
    rc::Rc,
};

use rars::{
    Archive, ArchiveReadOptions, ArchiveReader, AttrSource, ErrorKind, ExtractedEntryMeta,
    ExtractedLink, filename::LegacyNameEncoding, rar50,
};

use super::{Fault, Sink};

/// The largest dictionary of RAR 5. The decoder holds one in memory.
const MAX_DICTIONARY: u64 = 4 << 30;
/// A larger file is written as it is decoded.
const MAX_BUFFERED: u64 = 16 << 20;

/// The volumes of one archive, until its last has come.
#[derive(Default)]
pub(super) struct Volumes(Vec<Archive>);

impl Volumes {
    pub(super) fn add(&mut self, file: File, sink: &mut Sink) -> Result<(), Fault> {
        let archive = ArchiveReader::read_reader(file).map_err(explain)?;
        if archive.members().any(|member| member.meta.is_encrypted) {
            return Err(Fault::encrypted());
        }
        let goes_on = goes_on(&archive)?;
        self.0.push(archive);
        if goes_on { Ok(()) } else { extract(&std::mem::take(&mut self.0), sink) }
    }

    pub(super) fn finish(&self) -> Result<(), Fault> {
        self.0.is_empty().then_some(()).ok_or(Fault::Bad("its next volume is missing".into()))
    }
}

/// Whether another volume follows. RAR 5 says so at its end, which also shows that it is whole.
fn goes_on(archive: &Archive) -> Result<bool, Fault> {
    match archive.as_rar50().map(|archive| archive.blocks.last()) {
        Some(Some(rar50::Block::End(end))) => Ok(end.has_next_volume()),
        Some(_) => Err(Fault::damaged("its end is missing")),
        None => {
            let last = archive.members().last().ok_or_else(|| Fault::damaged("it has no files"))?;
            Ok(last.meta.is_split_after)
        }
    }
}

/// The decoder wants to own its writers, so they share the sink.
#[derive(Clone)]
struct Shared(Rc<RefCell<(Sink, Option<Fault>)>>);

impl Shared {
    /// Keeps the fault, and gives the decoder a reason to stop.
    fn with(&self, work: impl FnOnce(&mut Sink) -> Result<(), Fault>) -> io::Result<()> {
        let (sink, first) = &mut *self.0.borrow_mut();
        work(sink).map_err(|fault| {
            first.get_or_insert(fault);
            io::Error::other("the entry was refused")
        })
    }
}

impl Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.with(|sink| sink.write(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn extract(volumes: &[Archive], sink: &mut Sink) -> Result<(), Fault> {
    let shared = Shared(Rc::new(RefCell::new((sink.take(), None))));
    let members = volumes.iter().flat_map(Archive::members).map(|member| member.meta);
    let times: HashMap<_, _> = members.map(|m| (m.name.clone(), m.modification_time())).collect();
    let open = |meta: &ExtractedEntryMeta| {
        shared.with(|sink| match meta.is_directory {
            true => sink.folder(&path(&meta.name)),
            false => {
                let modified = times.get(&meta.name).copied().flatten();
                sink.begin_file(&path(&meta.name), is_executable(meta), modified)
            }
        })?;
        Ok(Box::new(shared.clone()) as Box<dyn Write>)
    };
    let link = |meta: &ExtractedEntryMeta, link: ExtractedLink| {
        let (at, target) = (path(&meta.name), path(link.target()));
        Ok(shared.with(|sink| match link {
            ExtractedLink::HardLink { .. } | ExtractedLink::FileCopy { .. } => {
                sink.repeat(&at, &target, is_executable(meta))
            }
            _ => sink.link(&at, &target.to_string_lossy()),
        })?)
    };
    // With a limit on the total, the decoder streams each file instead of holding several.
    let options = ArchiveReadOptions::new()
        .with_max_total_output_bytes(u64::MAX)
        .with_rar50_dictionary_size_limit(MAX_DICTIONARY)
        .with_rar50_buffered_decode_limit(MAX_BUFFERED);
    let result = match volumes {
        [archive] => archive.extract_with_links(options, open, link),
        _ => rars::extract_volumes_with_links(volumes, options, open, link),
    };
    let (used, fault) = &mut *shared.0.borrow_mut();
    *sink = used.take();
    fault.take().map_or(result.map_err(explain), Err)
}

/// A name that is not UTF-8 is from before Unicode, when DOS's code page was the usual one.
fn path(name: &[u8]) -> PathBuf {
    let text = String::from_utf8(name.to_vec()).or_else(|_| LegacyNameEncoding::Cp437.decode(name));
    text.unwrap_or_default().replace('\\', "/").into()
}

fn is_executable(meta: &ExtractedEntryMeta) -> bool {
    meta.attr_source == AttrSource::Unix && meta.file_attr & 0o100 != 0
}

fn explain(error: rars::Error) -> Fault {
    match error.kind() {
        ErrorKind::PasswordRequired | ErrorKind::BadPassword => Fault::encrypted(),
        ErrorKind::UnsupportedFeature if error.to_string().contains("encrypt") => {
            Fault::encrypted()
        }
        ErrorKind::UnsupportedFeature | ErrorKind::ResourceLimit => Fault::Bad(error.to_string()),
        _ => Fault::damaged(error),
    }
}
