//! Finds a program that is at work in a folder. What it wrote there after a swap would be lost.

use std::{fs, path::Path};

/// Its name and process id. Only Linux tells, and only of the processes that this one may inspect.
/// Windows refuses to rename such a folder by itself.
pub(super) fn find(folder: &Path) -> Option<String> {
    let folder = fs::canonicalize(folder).ok()?;
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let id: u32 =
            process.file_name().to_str()?.parse().ok().filter(|id| *id != std::process::id())?;
        let path = process.path();
        let open = fs::read_dir(path.join("fd")).ok()?.flatten().map(|file| file.path());
        let mut links = [path.join("cwd"), path.join("exe")].into_iter().chain(open);
        let is_inside =
            links.any(|link| fs::read_link(link).is_ok_and(|to| to.starts_with(&folder)));
        let name = || fs::read_to_string(path.join("comm")).unwrap_or_default();
        is_inside.then(|| format!("{:?} (process {id})", name().trim()))
    })
}
