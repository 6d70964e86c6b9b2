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

/// The reasons for which every manifest may be refused, in the words that the user knows the folder
/// by. Each continues a sentence that starts with a path.
#[derive(Debug)]
pub struct Reasons {
    /// The path is absolute, or has an empty name, `.` or `..` in it.
    pub not_plain: &'static str,
    /// The path's parent is missing, or is a file or a link.
    pub no_parent: &'static str,
    /// The path is a link that leads outside.
    pub link_leaves: &'static str,
}

/// Which paths are content, beyond what holds for every manifest. By default, all are.
///
/// The same rules decide what a scan includes and what a peer's manifest may name. So a peer cannot
/// write where a scan would not read.
pub trait PathRules: Debug + Sync {
    /// What a scan does with `name`, which is either at the top of the folder or further down.
    fn select(&self, _name: &str, _is_at_top: bool) -> Selection {
        Selection::Content
    }

    /// Fails if no manifest may have this path. The reason continues a sentence that starts with
    /// the path.
    fn check(&self, _path: &str) -> Result<(), &'static str> {
        Ok(())
    }

    /// Whether no link may lead to this name at the top of the folder, or through it.
    fn forbids_link_to(&self, _top_name: &str) -> bool {
        false
    }

    /// How to tell the user why a path is refused.
    fn reasons(&self) -> &'static Reasons {
        &Reasons {
            not_plain: "is not a plain path inside the folder",
            no_parent: "is not inside one of the manifest's folders",
            link_leaves: "is a link that leaves the folder",
        }
    }
}

/// The rules of a plain folder, in which everything is content.
#[derive(Debug)]
pub struct AnyPath;

impl PathRules for AnyPath {}
