//! Where an item's links lead, worked out from the manifest alone.

use std::collections::HashMap;

use super::{Entry, Kind};
use crate::names;

/// As many as Linux follows.
const MAX_HOPS: usize = 40;
/// The most names looked up for one link, which bounds what a manifest can cost to check.
const MAX_STEPS: usize = 256;

/// An item's links by path: as they are spelt, and as a file system that ignores case finds them.
pub(crate) struct Links<'a> {
    exact: HashMap<String, &'a str>,
    folded: HashMap<String, &'a str>,
    /// Which names at the top no link may lead to.
    is_reserved: fn(&str) -> bool,
}

impl<'a> Links<'a> {
    pub(crate) fn new(entries: &'a [Entry], is_reserved: fn(&str) -> bool) -> Self {
        let links = entries.iter().filter_map(|Entry { path, kind }| match kind {
            Kind::Link { target } => Some((path.clone(), target.as_str())),
            _ => None,
        });
        let exact: HashMap<_, _> = links.collect();
        let mut paths: Vec<_> = exact.iter().collect();
        paths.sort();
        Self {
            folded: paths.iter().map(|(path, to)| (names::fold(path), **to)).collect(),
            exact,
            is_reserved,
        }
    }

    /// Checks that the link at `path` stays within the item's content, through any other links.
    pub(crate) fn check(&self, path: &str) -> Result<(), &'static str> {
        resolve(path, &self.exact, str::to_owned, self.is_reserved)?;
        resolve(path, &self.folded, names::fold, self.is_reserved)
    }
}

/// `spell` gives a name the form that the keys of `links` have.
fn resolve(
    path: &str,
    links: &HashMap<String, &str>,
    spell: fn(&str) -> String,
    is_reserved: fn(&str) -> bool,
) -> Result<(), &'static str> {
    const LEAVES: &str = "is a link that leaves the item";
    let up = |here: &mut String| here.truncate(here.rfind('/').unwrap_or(0));
    let (mut here, mut ahead, mut hops) = (String::new(), Vec::from_iter(path.rsplit('/')), 0);
    for _ in 0..=MAX_STEPS {
        match ahead.pop() {
            None => return Ok(()),
            Some("" | ".") => {}
            Some("..") if here.is_empty() => return Err(LEAVES),
            Some("..") => up(&mut here),
            Some(name) if here.is_empty() && is_reserved(name) => {
                return Err("is a link that leads to a reserved name");
            }
            Some(name) => {
                here.extend((!here.is_empty()).then_some('/'));
                here.push_str(&spell(name));
                let Some(target) = links.get(&here) else { continue };
                hops += 1;
                if target.starts_with('/') {
                    return Err(LEAVES);
                } else if hops > MAX_HOPS {
                    break;
                }
                up(&mut here);
                ahead.extend(target.rsplit('/'));
            }
        }
    }
    Err("is a link that goes in a circle, or through too many names")
}
