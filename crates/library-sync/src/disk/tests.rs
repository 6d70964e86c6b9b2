#[cfg(feature = "archives")]
mod archives;
mod content;
mod crashes;
pub(super) mod fault;
mod installs;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::*;
use crate::{Error, Installed, ItemId};

/// Paths with their texts.
type Files = &'static [(&'static str, &'static str)];

fn id() -> ItemId {
    "item".parse().unwrap()
}

fn map(lists: &[Files]) -> BTreeMap<String, String> {
    lists.concat().into_iter().map(|(path, text)| (path.into(), text.into())).collect()
}

fn populate(root: &Path, files: &[(&str, &str)]) -> Folder {
    fs::create_dir_all(root).unwrap();
    for (path, text) in files {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), text).unwrap();
    }
    Folder::open(root).unwrap()
}

/// The files below `root`. The text of a link is its target after a `>`.
fn read(root: &Path) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(root).into_iter().flatten().map(Result::unwrap) {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if let Ok(target) = path.read_link() {
            files.insert(name, format!(">{}", target.display()));
        } else if path.is_dir() {
            files.extend(
                read(&path).into_iter().map(|(path, text)| (format!("{name}/{path}"), text)),
            );
        } else {
            files.insert(name, String::from_utf8_lossy(&fs::read(path).unwrap()).into());
        }
    }
    files
}

fn scan(folder: &Folder) -> Scan {
    Scan::fresh(folder, &CancellationToken::new()).unwrap()
}

fn install_item(item: &Folder) -> Result<Installed> {
    let scan = scan(item);
    install(item, scan.offer(&id()).unwrap(), &scan, false, &CancellationToken::new())
}

/// A library for one item.
struct Bench {
    library: Folder,
    dir: TempDir,
}

impl Bench {
    fn new() -> Self {
        // Thousands of transactions run here, and a sync in memory costs nothing.
        let dir = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        Self { library: populate(&dir.path().join("library"), &[]), dir }
    }

    fn path(&self, path: &str) -> PathBuf {
        self.library.path().join("item").join(path)
    }

    fn item(&self) -> Folder {
        self.library.child("item").unwrap()
    }

    fn write(&self, files: &[(&str, &str)]) {
        populate(&self.path(""), files);
    }

    /// All in the item but its receipts and what is staged for a download.
    fn files(&self) -> BTreeMap<String, String> {
        let mut files = read(&self.path(""));
        files.retain(|path, _| !path.starts_with(".dunlin/") && !path.starts_with(".download/"));
        files
    }

    fn installed(&self) -> BTreeMap<String, String> {
        read(&self.path("local"))
    }

    fn stage(&self, files: Files) -> Stage {
        self.stage_from(&populate(TempDir::new_in(&self.dir).unwrap().path(), files))
    }

    fn stage_from(&self, source: &Folder) -> Stage {
        let (manifest, cancel) = (scan(source).manifest, CancellationToken::new());
        let (stage, missing) = Stage::open(&self.library, &id(), manifest, &cancel).unwrap();
        assert!(stage.fill_from(source, &stage.manifest, missing, &cancel).unwrap().is_empty());
        stage
    }

    fn download(&self, files: Files) {
        commit(&self.stage(files), Origin::Download).unwrap();
    }

    fn install(&self) -> Result<Installed> {
        install_item(&self.item())
    }

    /// What stands in the way of an uninstall. If nothing does, it is carried out.
    fn own_files(&self) -> Vec<String> {
        match uninstall(&self.item(), false, &CancellationToken::new()) {
            Err(Error::OwnFiles { files, .. }) => files,
            result => result.map(|_| Vec::new()).unwrap(),
        }
    }

    /// What a node does when it starts.
    fn recover(&self) -> Result<()> {
        let names = self.library.names()?;
        names.iter().filter_map(|name| sweep(&self.library, name)).try_for_each(|swept| swept)?;
        self.library.child_if_any("item")?.iter().try_for_each(recover)
    }
}
