//! Where an item's links lead, worked out from the manifest alone.

use std::collections::HashMap;

use super::{Entry, Kind};
use crate::names;

/// As many as Linux follows.
const MAX_HOPS: usize = 40;

/// An item's links by path: as they are spelt, and as a file system that ignores case finds them.
pub(crate) struct Links<'a> {
    exact: HashMap<String, &'a str>,
    folded: HashMap<String, &'a str>,
}

impl<'a> Links<'a> {
    pub(crate) fn new(entries: &'a [Entry]) -> Self {
        let links = entries.iter().filter_map(|Entry { path, kind }| match kind {
            Kind::Link { target } => Some((path.clone(), target.as_str())),
            _ => None,
        });
        let exact: HashMap<_, _> = links.collect();
        let mut paths: Vec<_> = exact.iter().collect();
        paths.sort();
        Self { folded: paths.iter().map(|(path, to)| (names::fold(path), **to)).collect(), exact }
    }

    /// Checks that the link at `path` stays within the item's content, through any other links.
    pub(crate) fn check(&self, path: &str) -> Result<(), &'static str> {
        resolve(path, |path| self.exact.get(path).copied())?;
        resolve(path, |path| self.folded.get(&names::fold(path)).copied())
    }
}

fn resolve<'a>(
    path: &'a str,
    link_at: impl Fn(&str) -> Option<&'a str>,
) -> Result<(), &'static str> {
    const LEAVES: &str = "is a link that leaves the item";
    let (mut here, mut ahead, mut hops) = (Vec::new(), Vec::from_iter(path.rsplit('/')), 0);
    while let Some(name) = ahead.pop() {
        match name {
            "" | "." => continue,
            ".." => {
                here.pop().ok_or(LEAVES)?;
                continue;
            }
            _ if here.is_empty() && names::is_reserved(name) => {
                return Err("is a link that leads to a reserved name");
            }
            _ => here.push(name),
        }
        if let Some(target) = link_at(&here.join("/")) {
            hops += 1;
            if hops > MAX_HOPS {
                return Err("is a link that goes in a circle");
            } else if target.starts_with('/') {
                return Err(LEAVES);
            }
            here.pop();
            ahead.extend(target.rsplit('/'));
        }
    }
    Ok(())
}
