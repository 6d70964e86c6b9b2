//! Where the links of a folder lead, worked out from its entries alone.
//!
//! Looking at one target is not enough, because a link can leave the folder by way of others. If
//! `here` leads to `.`, then `here/..` looks harmless and is the parent of the folder. So each link
//! is followed name by name, as the operating system would follow it.

use std::collections::HashMap;

use super::{
    entries::{Entry, Kind},
    names,
    rules::PathRules,
};

/// The most links that are followed in one path. Linux has the same limit.
const MAX_HOPS: usize = 40;
/// The most names that are looked up for one link, which bounds what a manifest can cost to check.
const MAX_STEPS: usize = 256;

/// The target of each link, by the link's path.
type Targets<'a> = HashMap<String, &'a str>;

/// The links among some entries.
#[derive(Debug)]
pub struct Links<'a> {
    /// By their paths as they are spelt.
    exact: Targets<'a>,
    /// By their paths as a file system that ignores case compares them.
    folded: Targets<'a>,
    rules: &'a dyn PathRules,
}

impl<'a> Links<'a> {
    /// Finds the links among `entries`.
    pub fn new(entries: &'a [Entry], rules: &'a dyn PathRules) -> Self {
        let mut exact = Targets::new();
        for Entry { path, kind } in entries {
            if let Kind::Link { target } = kind {
                exact.insert(path.clone(), target);
            }
        }

        // Two paths may fold to one. Sorting makes the same one win on every machine.
        let mut sorted: Vec<_> = exact.iter().collect();
        sorted.sort();
        let folded = sorted.iter().map(|(path, target)| (names::fold(path), **target)).collect();
        Self { exact, folded, rules }
    }

    /// Checks that the link at `path` stays within the content, on either kind of file system.
    pub fn check(&self, path: &str) -> Result<(), &'static str> {
        self.follow(path, &self.exact, str::to_owned)?;
        self.follow(path, &self.folded, names::fold)
    }

    /// Follows `path` to its end. `spell` gives a name the form that the keys of `targets` have.
    fn follow(
        &self,
        path: &str,
        targets: &Targets,
        spell: fn(&str) -> String,
    ) -> Result<(), &'static str> {
        // The path that has been reached, which is empty at the top of the folder.
        let mut reached = String::new();
        // The names that are still to be followed, with the next one last.
        let mut ahead: Vec<&str> = path.rsplit('/').collect();
        let mut hops = 0;

        for _ in 0..=MAX_STEPS {
            let Some(name) = ahead.pop() else { return Ok(()) };
            let is_at_top = reached.is_empty();
            match name {
                "" | "." => continue,
                ".." if is_at_top => return Err(self.rules.reasons().link_leaves),
                ".." => {
                    pop_name(&mut reached);
                    continue;
                }
                _ if is_at_top && self.rules.forbids_link_to(name) => {
                    return Err("is a link that leads to a reserved name");
                }
                _ => push_name(&mut reached, &spell(name)),
            }

            let Some(target) = targets.get(&reached) else { continue };
            if target.starts_with('/') {
                return Err(self.rules.reasons().link_leaves);
            }
            hops += 1;
            if hops > MAX_HOPS {
                break;
            }
            // A target is relative to the folder that holds the link.
            pop_name(&mut reached);
            ahead.extend(target.rsplit('/'));
        }
        Err("is a link that goes in a circle, or through too many names")
    }
}

fn push_name(path: &mut String, name: &str) {
    if !path.is_empty() {
        path.push('/');
    }
    path.push_str(name);
}

fn pop_name(path: &mut String) {
    path.truncate(path.rfind('/').unwrap_or(0));
}
