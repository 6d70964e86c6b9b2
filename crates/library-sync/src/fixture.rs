//! A library with one item in a temporary folder, for the tests of the code that works on the disk.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use dunlin_transfer::internal::{disk::Folder, stage::Stage};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use crate::{
    convention::{ItemScan, Origin, commit, removal, staging},
    error::{Error, Result},
    installer::{InstallReport, install, uninstall},
    item::ItemId,
    recovery::recover,
};

/// Paths with their texts.
pub(crate) type Files = &'static [(&'static str, &'static str)];

pub(crate) fn id() -> ItemId {
    "item".parse().unwrap()
}

/// The files of all these lists, by path.
pub(crate) fn map(lists: &[Files]) -> BTreeMap<String, String> {
    lists.concat().into_iter().map(|(path, text)| (path.into(), text.into())).collect()
}

pub(crate) fn populate(root: &Path, files: &[(&str, &str)]) -> Folder {
    fs::create_dir_all(root).unwrap();
    for (path, text) in files {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), text).unwrap();
    }
    Folder::open(root).unwrap()
}

/// The files below `root`. The text of a link is its target after a `>`.
pub(crate) fn read(root: &Path) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(root).into_iter().flatten().map(Result::unwrap) {
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().into_owned();
        if let Ok(target) = path.read_link() {
            files.insert(name, format!(">{}", target.display()));
        } else if path.is_dir() {
            for (inner, text) in read(&path) {
                files.insert(format!("{name}/{inner}"), text);
            }
        } else {
            files.insert(name, String::from_utf8_lossy(&fs::read(path).unwrap()).into());
        }
    }
    files
}

pub(crate) fn scan(folder: &Folder) -> ItemScan {
    ItemScan::fresh(folder, &CancellationToken::new()).unwrap()
}

pub(crate) fn install_item(item: &Folder) -> Result<InstallReport> {
    install(item, &scan(item).manifest, false, &CancellationToken::new())
}

/// A library for one item.
pub(crate) struct Fixture {
    pub(crate) library: Folder,
    pub(crate) dir: TempDir,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        // Thousands of transactions run here, and a sync in memory costs nothing.
        let dir = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        Self { library: populate(&dir.path().join("library"), &[]), dir }
    }

    pub(crate) fn path(&self, path: &str) -> PathBuf {
        self.library.path().join("item").join(path)
    }

    pub(crate) fn item(&self) -> Folder {
        self.library.child("item").unwrap()
    }

    pub(crate) fn write(&self, files: &[(&str, &str)]) {
        populate(&self.path(""), files);
    }

    /// All in the item but its receipts and what is staged for a download.
    pub(crate) fn files(&self) -> BTreeMap<String, String> {
        let mut files = read(&self.path(""));
        files.retain(|path, _| !path.starts_with(".dunlin/") && !path.starts_with(".download/"));
        files
    }

    pub(crate) fn installed(&self) -> BTreeMap<String, String> {
        read(&self.path("local"))
    }

    pub(crate) fn stage(&self, files: Files) -> Stage {
        self.stage_from(&populate(TempDir::new_in(&self.dir).unwrap().path(), files))
    }

    pub(crate) fn stage_from(&self, source: &Folder) -> Stage {
        let manifest = scan(source).manifest.clone();
        let cancel = CancellationToken::new();
        let (stage, missing) = staging::open(&self.library, &id(), manifest, &cancel).unwrap();
        assert!(stage.fill_from(source, stage.manifest(), missing, &cancel).unwrap().is_empty());
        stage
    }

    pub(crate) fn download(&self, files: Files) {
        commit::run(&self.stage(files), Origin::Download).unwrap();
    }

    pub(crate) fn install(&self) -> Result<InstallReport> {
        install_item(&self.item())
    }

    /// What stands in the way of an uninstall. If nothing does, it is carried out.
    pub(crate) fn own_files(&self) -> Vec<String> {
        match uninstall(&self.item(), false, &CancellationToken::new()) {
            Err(Error::OwnFiles { files, .. }) => files,
            result => result.map(|_| Vec::new()).unwrap(),
        }
    }

    /// What a node does when it starts.
    pub(crate) fn recover(&self) -> Result<()> {
        for name in self.library.names()? {
            if removal::is_leftover(&name) {
                self.library.remove(&name)?;
            }
        }
        match self.library.child_if_any("item")? {
            Some(item) => recover(&item),
            None => Ok(()),
        }
    }
}
