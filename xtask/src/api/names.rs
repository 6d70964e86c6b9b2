//! Gives each item of the workspace one name, which stays the same when the item moves.
//!
//! Rustdoc spells a type by a public path in the type's own crate, and by the path of its definition
//! in other crates. Both change in a move. So every such spelling is replaced by the item's name.
//!
//! On the old side, the name is the item's shortest public path. On the new side, an item keeps the
//! old name if that path still leads to it.

use std::collections::{HashMap, HashSet};

use super::{
    exports::{Export, Target},
    rustdoc::Crate,
};

pub(super) struct Names {
    /// The name for each spelling of an item: its public paths and the path of its definition.
    by_spelling: HashMap<String, String>,
    /// The names of the workspace's crates.
    crates: HashSet<String>,
}

impl Names {
    /// Names the items of one side. The new side is given the names of the `old`.
    pub(super) fn choose(crates: &[Crate], exports: &[Export], old: Option<&Self>) -> Self {
        let mut names = Self {
            by_spelling: HashMap::new(),
            crates: crates.iter().map(|owner| owner.name.clone()).collect(),
        };

        let mut public_paths: HashMap<&str, Vec<&str>> = HashMap::new();
        for export in exports {
            // A third party's item has the same spelling on both sides, wherever we re-export it.
            if let Target::Item(definition) = &export.target
                && names.is_ours(&definition.path)
                && !export.path.ends_with('*')
            {
                public_paths.entry(&definition.path).or_default().push(&export.path);
            }
        }

        for (definition, mut paths) in public_paths {
            paths.sort_by_key(|path| (path.matches("::").count(), *path));
            let old_name = paths.iter().find(|path| old.is_some_and(|old| old.is_name(path)));
            let name = *old_name.unwrap_or(&paths[0]);

            names.by_spelling.insert(definition.into(), name.into());
            for path in paths {
                names.by_spelling.insert(path.into(), name.into());
            }
        }
        names
    }

    /// Replaces each path in a line with the name of the item that it spells.
    pub(super) fn apply(&self, line: &str) -> String {
        let is_in_path = |c: char| c.is_alphanumeric() || c == '_' || c == ':';
        let mut renamed = String::new();
        for piece in line.split_inclusive(|c| !is_in_path(c)) {
            // A piece is a path and the character that ends it. The path of a field is followed by
            // a colon too.
            let path = piece.trim_end_matches(|c| !is_in_path(c) || c == ':');
            renamed += &self.rename(path);
            renamed += &piece[path.len()..];
        }
        renamed
    }

    /// Renames the path of an item, or of a method, field or variant inside one.
    fn rename(&self, path: &str) -> String {
        if !self.is_ours(path) {
            return path.into();
        }

        let mut item = path;
        loop {
            if let Some(name) = self.by_spelling.get(item) {
                return format!("{name}{}", &path[item.len()..]);
            }
            match item.rsplit_once("::") {
                Some((parent, _)) => item = parent,
                None => break,
            }
        }

        // No public path leads to this item, so a user cannot tell which module holds it.
        match path.rsplit_once("::") {
            Some((_, last)) => format!("_::{last}"),
            None => path.into(),
        }
    }

    fn is_name(&self, path: &str) -> bool {
        self.by_spelling.get(path).is_some_and(|name| name == path)
    }

    fn is_ours(&self, path: &str) -> bool {
        path.split("::").next().is_some_and(|first| self.crates.contains(first))
    }
}
