//! Makes and compares folders, with none of the product's own code.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};

/// What other programs drop into folders, and no item holds.
const LITTER: [&str; 4] = [".sync", ".stfolder", ".ds_store", "thumbs.db"];

#[derive(Debug, PartialEq, Eq)]
enum Content {
    Folder,
    File { hash: blake3::Hash, executable: bool },
    Link(PathBuf),
}

/// Writes files below `root`, with the folders that they need.
pub fn write(root: &Path, files: &[(&str, &[u8])]) -> Result<()> {
    fs::create_dir_all(root)?;
    for (path, bytes) in files {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap_or(root))?;
        fs::write(path, bytes)?;
    }
    Ok(())
}

/// Bytes that look random, and are the same for the same seed.
pub fn noise(seed: u8, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

/// The text of each file below `root`, by its path from there.
pub fn texts(root: &Path) -> Result<BTreeMap<String, String>> {
    let mut all = BTreeMap::new();
    read(root, "", &[], &mut all)?;

    let mut texts = BTreeMap::new();
    for (path, content) in all {
        if let Content::File { .. } = content {
            let text = String::from_utf8_lossy(&fs::read(root.join(&path))?).into_owned();
            texts.insert(path, text);
        }
    }
    Ok(texts)
}

/// Checks that `item` holds exactly what `original` does but for the paths `left_out`, and besides
/// only its sentinel and receipts. Returns the number of entries.
pub fn compare(original: &Path, item: &Path, left_out: &[&str]) -> Result<usize> {
    let left_out = [left_out, &[".dunlin"]].concat();
    let mut wanted = BTreeMap::new();
    let mut found = BTreeMap::new();
    read(original, "", &left_out, &mut wanted)?;
    read(item, "", &[".dunlin"], &mut found)?;

    // `share` writes a sentinel for a folder that has none.
    ensure!(found.contains_key("version.ini"), "{} has no version.ini", item.display());
    if !wanted.contains_key("version.ini") {
        found.remove("version.ini");
    }

    for path in wanted.keys().chain(found.keys()) {
        let wanted = wanted.get(path);
        let found = found.get(path);
        ensure!(wanted == found, "{path} is {wanted:?} in the original and {found:?} in the copy");
    }
    Ok(wanted.len())
}

/// Adds everything below `folder` to `all`, with `prefix` before each path. Links are not followed.
fn read(
    folder: &Path,
    prefix: &str,
    left_out: &[&str],
    all: &mut BTreeMap<String, Content>,
) -> Result<()> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    for entry in entries {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let path = format!("{prefix}{name}");
        if left_out.contains(&path.as_str()) || is_litter(&name) {
            continue;
        }

        let metadata = entry.metadata()?;
        let content = if metadata.is_dir() {
            read(&entry.path(), &format!("{path}/"), left_out, all)?;
            Content::Folder
        } else if metadata.is_symlink() {
            Content::Link(fs::read_link(entry.path())?)
        } else {
            let hash =
                blake3::Hasher::new().update_reader(fs::File::open(entry.path())?)?.finalize();
            #[cfg(unix)]
            let executable = std::os::unix::fs::MetadataExt::mode(&metadata) & 0o100 != 0;
            #[cfg(not(unix))]
            let executable = false;
            Content::File { hash, executable }
        };
        all.insert(path, content);
    }
    Ok(())
}

fn is_litter(name: &str) -> bool {
    let name = name.to_lowercase();
    LITTER.contains(&name.as_str()) || name.ends_with(".!sync")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_a_missing_and_an_extra_file_are_each_found() {
        let dir = tempfile::tempdir().unwrap();
        let original = dir.path().join("original");
        let item = dir.path().join("item");
        write(&original, &[("d/a", b"a")]).unwrap();
        write(&item, &[("version.ini", b"1")]).unwrap();
        assert!(compare(&original, &item, &[]).is_err());
        write(&item, &[("d/a", b"b")]).unwrap();
        assert!(compare(&original, &item, &[]).is_err());
        write(&item, &[("d/a", b"a")]).unwrap();
        assert_eq!(compare(&original, &item, &[]).unwrap(), 2);
        write(&item, &[("extra", b"")]).unwrap();
        assert!(compare(&original, &item, &[]).is_err());
    }
}
