//! Lists an item's content with sizes and times, and reads no file.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use cap_std::fs::Metadata;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::Folder;
use crate::{
    Error, Skipped,
    error::Result,
    hash::{Digest, Fields},
    manifest::{Kind, check_path},
    names::{self, INSTALL, SENTINEL},
};

/// What changes whenever a file does: its length, and the times of its last modification and its
/// last change of any kind, which no program can set back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp(u64, i64, i64);

impl Stamp {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        let changed = {
            use cap_std::fs::MetadataExt;
            metadata.ctime().wrapping_mul(1_000_000_000).wrapping_add(metadata.ctime_nsec())
        };
        #[cfg(not(unix))]
        let changed = 0;
        let modified = metadata.modified().map_or(0, |time| nanos(time.into_std()));
        Self(metadata.len(), modified, changed)
    }

    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        Metadata::from_file(file).map(|metadata| Self::of(&metadata))
    }

    pub(crate) fn len(self) -> u64 {
        self.0
    }

    /// Whether its last change was at most `slack` after that of `other`.
    pub(super) fn changed_within(self, slack: Duration, other: Self) -> bool {
        self.1.max(self.2) <= other.1.max(other.2).saturating_add(slack.as_nanos() as i64)
    }

    pub(super) fn was_modified_before(self, time: SystemTime) -> bool {
        self.1 < nanos(time)
    }
}

fn nanos(time: SystemTime) -> i64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i64,
        Err(before) => (before.duration().as_nanos() as i64).wrapping_neg(),
    }
}

#[derive(Debug, Default)]
pub(crate) struct Walk {
    /// Files have a stamp, and no chunks yet.
    pub(super) found: BTreeMap<String, (Kind, Option<Stamp>)>,
    /// Content that no manifest can hold.
    pub(super) skipped: Vec<Skipped>,
    /// The names at the top that have a meaning of their own, other than the sentinel.
    pub(super) reserved: Vec<String>,
    pub(crate) installed: bool,
}

/// Is told of each folder before it is listed, and says whether to list it.
type Enter<'a> = &'a dyn Fn(&Path) -> Result<bool>;

impl Walk {
    /// All the content. `watch` sees each folder below `root` before it is listed, so that no change
    /// falls between the two.
    pub(crate) fn deep(
        root: &Folder,
        watch: impl Fn(&Path),
        cancel: &CancellationToken,
    ) -> Result<Self> {
        Self::new(root, &|path| {
            watch(path);
            (!cancel.is_cancelled()).then_some(true).ok_or(Error::Stopped)
        })
    }

    /// Only what the [`fingerprint`](Self::fingerprint) needs.
    pub(crate) fn top(root: &Folder) -> Result<Self> {
        Self::new(root, &|_| Ok(false))
    }

    /// Changes when anything at the top does.
    pub(crate) fn fingerprint(&self) -> Digest {
        self.digest_of(|path| !path.contains('/'))
    }

    /// Changes when anything does.
    pub(crate) fn digest(&self) -> Digest {
        self.digest_of(|_| true)
    }

    fn new(root: &Folder, enter: Enter) -> Result<Self> {
        let mut walk = Self::default();
        walk.visit(root, "", enter)?;
        walk.skipped.sort_by(|a, b| a.path.cmp(&b.path));
        walk.installed = root.metadata(INSTALL)?.is_some_and(|metadata| metadata.is_dir());
        Ok(walk)
    }

    fn digest_of(&self, counts: impl Fn(&str) -> bool) -> Digest {
        let mut fields = Fields::new("dunlin 1 walk");
        for (path, found) in self.found.iter().filter(|(path, _)| counts(path)) {
            fields.bytes(path);
            match found {
                (_, Some(Stamp(len, modified, changed))) => {
                    fields.number(2).number(*len).number(*modified as u64).number(*changed as u64)
                }
                (Kind::Link { target }, _) => fields.number(1).bytes(target),
                _ => fields.number(0),
            };
        }
        self.skipped.iter().filter(|s| counts(&s.path)).for_each(|s| _ = fields.bytes(&s.path));
        fields.finish()
    }

    fn visit(&mut self, folder: &Folder, prefix: &str, enter: Enter) -> Result<()> {
        for name in folder.names()? {
            let path = format!("{prefix}{}", name.to_string_lossy());
            match name.to_str() {
                None => self.skip(&path, "has a name that is not Unicode"),
                Some(name) if names::is_litter(name) => {}
                Some(name) if prefix.is_empty() && name != SENTINEL && names::is_reserved(name) => {
                    self.reserved.push(path);
                }
                Some(name) => self.add(folder, name, path, enter)?,
            }
        }
        Ok(())
    }

    fn add(&mut self, folder: &Folder, name: &str, path: String, enter: Enter) -> Result<()> {
        let Some(metadata) = folder.metadata(name)? else { return Ok(()) };
        if let Err(reason) = check_path(&path) {
            self.skip(&path, reason);
        } else if metadata.is_file() {
            let kind = Kind::File { executable: is_executable(&metadata), chunks: Vec::new() };
            self.found.insert(path, (kind, Some(Stamp::of(&metadata))));
        } else if path == SENTINEL {
            self.skip(&path, "is not a regular file");
        } else if metadata.is_dir() {
            if enter(&folder.path().join(name))? {
                self.visit(&folder.child(name)?, &format!("{path}/"), enter)?;
            }
            self.found.insert(path, (Kind::Folder, None));
        } else if !metadata.is_symlink() {
            self.skip(&path, "is neither a file, a folder nor a link");
        } else if let Some(target) = link_target(&folder.read_link(name)?) {
            self.found.insert(path, (Kind::Link { target }, None));
        } else {
            self.skip(&path, "is a link whose target is not Unicode");
        }
        Ok(())
    }

    fn skip(&mut self, path: &str, reason: &str) {
        self.skipped.push(Skipped::new(path, reason));
    }
}

/// The target with `/` between its names, and at its start if it is not relative.
pub(super) fn link_target(target: &Path) -> Option<String> {
    let text = target.to_str()?.replace(std::path::MAIN_SEPARATOR, "/");
    Some(if target.has_root() && !text.starts_with('/') { format!("/{text}") } else { text })
}

#[cfg(unix)]
pub(super) fn is_executable(metadata: &Metadata) -> bool {
    cap_std::fs::MetadataExt::mode(metadata) & 0o100 != 0
}

#[cfg(not(unix))]
pub(super) fn is_executable(_: &Metadata) -> bool {
    false
}
