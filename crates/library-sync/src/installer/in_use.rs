//! Finds a program that is at work in an install.
//!
//! Such a program keeps its handles on the old folder when that is swapped out. Whatever it saved
//! after the swap would be deleted with the old folder.

use std::{fs, path::Path};

/// The name and the process id of a program that is at work in `folder`.
///
/// Only Linux tells, and only of the processes that this one may inspect. Windows refuses by itself
/// to rename a folder that is in use.
pub(super) fn find_program(folder: &Path) -> Option<String> {
    let folder = fs::canonicalize(folder).ok()?;
    for process in fs::read_dir("/proc").ok()?.flatten() {
        let Ok(id) = process.file_name().to_string_lossy().parse::<u32>() else { continue };
        if id != std::process::id() && works_in(&process.path(), &folder) {
            let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
            return Some(format!("{:?} (process {id})", name.trim()));
        }
    }
    None
}

/// Whether the working folder, the program file or an open file of a process is inside `folder`.
fn works_in(process: &Path, folder: &Path) -> bool {
    let Ok(open_files) = fs::read_dir(process.join("fd")) else { return false };
    let open_files = open_files.flatten().map(|file| file.path());
    let mut links = [process.join("cwd"), process.join("exe")].into_iter().chain(open_files);
    links.any(|link| fs::read_link(link).is_ok_and(|target| target.starts_with(folder)))
}
