//! How a layer above keeps some paths of a folder for itself.

use std::fmt::Debug;

/// What a scan does with a name that it finds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    /// It is content.
    Content,
    /// It is content if it is a regular file. Anything else of that name is reported as skipped.
    OnlyAsFile,
    /// It is no content, and the scan lists it among the reserved names that it met.
    Reserved,
    /// It is no content, and nobody is told.
    Ignored,
}

/// Which paths are content, beyond what holds for every manifest.
///
/// The same rules decide what a scan includes and what a peer's manifest may name. So a peer cannot
/// write where a scan would not read.
pub trait PathRules: Debug + Sync {
    /// What a scan does with `name`, which is either at the top of the folder or further down.
    fn select(&self, name: &str, is_at_top: bool) -> Selection;

    /// Fails if no manifest may have this path. The reason continues a sentence that starts with
    /// the path.
    fn check(&self, path: &str) -> Result<(), &'static str>;

    /// Whether no link may lead to this name at the top of the folder, or through it.
    fn forbids_link_to(&self, top_name: &str) -> bool;
}

/// The rules of a plain folder, in which everything is content.
#[derive(Debug)]
pub struct AnyPath;

impl PathRules for AnyPath {
    fn select(&self, _: &str, _: bool) -> Selection {
        Selection::Content
    }

    fn check(&self, _: &str) -> Result<(), &'static str> {
        Ok(())
    }

    fn forbids_link_to(&self, _: &str) -> bool {
        false
    }
}
