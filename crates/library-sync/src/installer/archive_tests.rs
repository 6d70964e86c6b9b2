//! Installs from each format, and from archives that are damaged, encrypted or unsafe.

use std::{
    collections::BTreeMap,
    fs,
    io::{Cursor, Write},
};

use rars::{ArchiveVersion, Builder};
use tokio_util::sync::CancellationToken;
use zip::{ZipWriter, unstable::write::FileOptionsExt, write::SimpleFileOptions};

use super::transactions::{InstallReport, install};
use crate::{
    error::{Error, Result},
    fixture::*,
};

/// A text that starts with `>` makes a link, and one that starts with `#!` an executable.
const GAME: Files = &[("d/写真", "data data data"), ("d/empty", ""), ("run", "#!sh"), ("to", ">d")];

type Pack = fn(Files) -> Vec<u8>;

const FORMATS: [(&str, Pack); 6] = [
    ("solid RAR 5", |files| rar(ArchiveVersion::Rar50, files).solid(true).to_bytes().unwrap()),
    ("RAR 4", |files| rar(ArchiveVersion::Rar40, files).to_bytes().unwrap()),
    ("zip", |files| zip(files, SimpleFileOptions::default())),
    ("tar", tar),
    ("tar.gz", |files| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(&tar(files)).and_then(|()| encoder.finish()).unwrap()
    }),
    ("tar.zst", |files| {
        let mut encoder = zstd::Encoder::new(Vec::new(), 0).unwrap();
        encoder.include_checksum(true).unwrap();
        encoder.write_all(&tar(files)).and_then(|()| encoder.finish()).unwrap()
    }),
];

fn mode(text: &str) -> u32 {
    if text.starts_with("#!") { 0o755 } else { 0o644 }
}

fn rar(version: ArchiveVersion, files: &[(&str, &str)]) -> Builder {
    let mut builder = Builder::new(version);
    for &(path, text) in files {
        match text.strip_prefix('>') {
            Some(to) => builder.add_unix_symlink(path.into(), to.into(), false, None, None),
            None => builder.add_bytes(path.into(), text.into(), None, Some(0o100000 | mode(text))),
        }
        .unwrap();
    }
    builder
}

fn zip(files: Files, options: SimpleFileOptions) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (path, text) in files {
        if let Some(target) = text.strip_prefix('>') {
            writer.add_symlink(path, target, options).unwrap();
        } else {
            writer.start_file(path, options.unix_permissions(mode(text))).unwrap();
            writer.write_all(text.as_bytes()).unwrap();
        }
    }
    writer.finish().unwrap().into_inner()
}

fn tar(files: Files) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, text) in files {
        let mut header = tar::Header::new_gnu();
        // The setter would refuse a path that leaves the folder.
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        let data = text.strip_prefix('>').map_or(*text, |target| {
            header.set_entry_type(tar::EntryType::Symlink);
            header.set_link_name(target).map(|()| "").unwrap()
        });
        header.set_mode(mode(text));
        header.set_size(data.len() as u64);
        header.set_cksum();
        builder.append(&header, data.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

fn install_from(fixture: &Fixture, archives: &[(&str, &[u8])]) -> Result<InstallReport> {
    fixture.write(&[("version.ini", "1")]);
    for (name, bytes) in archives {
        fs::write(fixture.path(name), bytes).unwrap();
    }
    fixture.install()
}

/// Installs over an old install with a save. Returns the error, once it has checked that the error
/// changed nothing, or else what is installed.
fn update_from(archive: &[u8]) -> Result<BTreeMap<String, String>, String> {
    let fixture = Fixture::new();
    fixture.write(&[("local/save", "mine")]);
    let error = install_from(&fixture, &[("game.eti", archive)]).err();
    let mut files = read(fixture.dir.path());
    files.retain(|path, _| !path.starts_with("library/item/.dunlin/"));
    match error {
        None => Ok(fixture.installed()),
        Some(error) => {
            let wanted =
                ["game.eti", "local/save", "version.ini"].map(|p| format!("library/item/{p}"));
            assert_eq!(Vec::from_iter(files.into_keys()), wanted);
            assert!(matches!(error, Error::BadArchive { .. }), "{error:?}");
            Err(error.to_string())
        }
    }
}

#[cfg(unix)]
#[test]
fn every_format_is_told_by_its_content_and_keeps_links_and_the_executable_bit() {
    for (format, pack) in FORMATS {
        let fixture = Fixture::new();
        let installed = install_from(&fixture, &[("game", &pack(GAME)), ("setup.cmd", b"rem")]);
        let InstallReport { archives, skipped, .. } = installed.unwrap();
        assert!(
            archives == ["game"] && skipped.len() == 1 && skipped[0].path == "setup.cmd",
            "{format}"
        );
        assert_eq!(fixture.installed(), map(&[GAME]), "{format}");
        let mode =
            |path| std::os::unix::fs::MetadataExt::mode(&fixture.path(path).metadata().unwrap());
        assert_eq!(["local/run", "local/d/empty"].map(|path| mode(path) & 0o100), [0o100, 0]);
    }
}

#[cfg(unix)]
#[test]
fn an_archive_cut_short_anywhere_is_refused_unless_all_its_files_are_whole() {
    for (format, pack) in FORMATS {
        let whole = pack(GAME);
        let wanted = map(&[GAME, &[("save", "mine")]]);
        for len in (0..whole.len()).step_by(if format == "tar" { 64 } else { 1 }) {
            if let Ok(installed) = update_from(&whole[..len]) {
                // RAR 4 need not mark its end, so a cut just between two files cannot be told.
                let is_whole = |(path, text)| wanted.get(path) == Some(text);
                let is_between =
                    format == "RAR 4" && installed.len() > 1 && installed.iter().all(is_whole);
                assert!(installed == wanted || is_between, "{format}, {len} bytes: {installed:?}");
            }
        }
    }
}

#[test]
fn a_changed_byte_never_changes_what_is_in_a_file() {
    const FILE: Files =
        &[("file", "The quick brown fox jumps over the lazy dog, and over the fox.")];
    // A plain tar has no checksum of its files.
    for (format, pack) in FORMATS.into_iter().filter(|(format, _)| *format != "tar") {
        let whole = pack(FILE);
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 0x10;
            for text in update_from(&damaged).unwrap_or_default().into_values() {
                assert!([FILE[0].1, "mine"].contains(&&*text), "{format}, byte {at}: {text:?}");
            }
        }
    }
}

#[test]
fn an_encrypted_archive_is_named_as_that() {
    const FILE: Files = &[("file", "text")];
    let zipped = zip(FILE, SimpleFileOptions::default().with_deprecated_encryption(b"pw").unwrap());
    let rars = [ArchiveVersion::Rar40, ArchiveVersion::Rar50].into_iter().flat_map(|version| {
        let builder = move || rar(version, FILE).password(Some(b"pw".into()));
        [false, true].map(|headers| builder().header_encryption(headers).to_bytes().unwrap())
    });
    for archive in rars.chain([zipped]) {
        let error = update_from(&archive).unwrap_err();
        assert!(error.contains("game.eti: it is encrypted"), "{error}");
    }
}

#[test]
fn no_entry_lands_outside() {
    const UNSAFE: [Files; 8] = [
        &[("../escaped", "x")],
        &[("d/../../local/save", "x")],
        &[("/tmp/dunlin-escaped", "x")],
        &[("C:/escaped", "x")],
        &[(".DUNLIN_OWNED", "x")],
        &[("up", ">.."), ("up/escaped", "x")],
        &[("root", ">/")],
        &[("here", ">."), ("up", ">here/..")],
    ];
    for files in UNSAFE {
        for archive in [tar(files), zip(files, SimpleFileOptions::default())] {
            let error = update_from(&archive).unwrap_err();
            assert!(error.contains("its entry"), "{files:?}: {error}");
        }
    }
    assert!(update_from(&FORMATS[0].1(&[("up", ">..")])).unwrap_err().contains("its entry"));

    // The writer refuses such a name, so it is put in afterwards, with its header's checksum.
    let mut bytes = rar(ArchiveVersion::Rar40, &[("xx/escaped", "x")]).to_bytes().unwrap();
    let name = bytes.windows(2).position(|two| two == b"xx").unwrap();
    bytes[name..][..2].copy_from_slice(b"..");
    let header = name - 32;
    let mut crc = flate2::Crc::new();
    crc.update(&bytes[header + 2..header + usize::from(bytes[header + 5])]);
    bytes[header..][..2].copy_from_slice(&crc.sum().to_le_bytes()[..2]);
    assert!(update_from(&bytes).unwrap_err().contains("leaves the folder"));
}

#[test]
fn volumes_are_joined_in_the_order_of_their_numbers_and_a_missing_one_is_noticed() {
    let text = String::from_iter((0..3000).map(|number| format!("{number} ")));
    let builder = rar(ArchiveVersion::Rar50, &[("file", &text)]).store(true);
    let volumes = builder.volume_size(Some(1024)).build_volumes(None).unwrap();
    assert!(volumes.len() > 10);
    let names = Vec::from_iter((1..=volumes.len()).map(|number| format!("x.part{number}.rar")));
    let all = Vec::from_iter(names.iter().zip(&volumes).map(|(name, bytes)| (&**name, &**bytes)));

    let fixture = Fixture::new();
    install_from(&fixture, &all).unwrap();
    assert_eq!(fixture.installed()["file"], text);
    for missing in [0, 5, all.len() - 1] {
        let some = [&all[..missing], &all[missing + 1..]].concat();
        let result = install_from(&Fixture::new(), &some);
        assert!(matches!(result, Err(Error::BadArchive { .. })), "{missing}: {result:?}");
    }
}

#[test]
fn a_later_archive_patches_an_earlier_one_and_a_jar_is_no_archive() {
    let base = tar(&[("a", "1"), ("b", "1")]);
    let patch = FORMATS[2].1(&[("b", "2")]);
    let fixture = Fixture::new();
    install_from(&fixture, &[("9.tar", &base), ("10.zip", &patch)]).unwrap();
    assert_eq!(fixture.installed(), map(&[&[("a", "1"), ("b", "2")]]));

    let fixture = Fixture::new();
    install_from(&fixture, &[("game.jar", &patch)]).unwrap();
    assert_eq!(fs::read(fixture.path("local/game.jar")).unwrap(), patch);
}

#[test]
fn expansion_stops_at_the_limit_unless_that_is_lifted() {
    let mut builder = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_size(8 << 20);
    builder.append_data(&mut header, "zeros", &vec![0; 8 << 20][..]).unwrap();
    let bomb = zstd::encode_all(&builder.into_inner().unwrap()[..], 0).unwrap();

    let fixture = Fixture::new();
    assert!(matches!(install_from(&fixture, &[("x.eti", &bomb)]), Err(Error::TooLarge { .. })));
    assert_eq!(Vec::from_iter(fixture.files().into_keys()), ["version.ini", "x.eti"]);
    let item = fixture.item();
    let cancel = CancellationToken::new();
    install(&item, &scan(&item).manifest, true, &cancel).unwrap();
    assert_eq!(fixture.path("local/zeros").metadata().unwrap().len(), 8 << 20);
}
