//! Which of an item's contents a download should end with.

use std::cmp::Ordering;

use crate::{HashPrefix, Offer};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    /// What this node has.
    Keep(Offer),
    Fetch(Offer),
    Ambiguous(Vec<Offer>),
    Nothing,
}

/// The content that `wanted` names, or else the newest. A local copy that `is_edited` is no rival to
/// an offer of its own version.
pub(crate) fn choose(
    local: Option<Offer>,
    is_edited: bool,
    mut remote: Vec<Offer>,
    wanted: Option<&HashPrefix>,
) -> Choice {
    if let Some(wanted) = wanted {
        remote.extend(local.clone());
        remote.retain(|offer| wanted.matches(offer.manifest_hash));
    } else {
        let newest = remote.iter().chain(&local).map(|offer| &offer.version);
        let newest = newest.max_by(|a, b| a.cmp_age(b)).cloned().unwrap_or_default();
        let is_newest = |offer: &Offer| offer.version.cmp_age(&newest) == Ordering::Equal;
        remote.retain(is_newest);
        if remote.is_empty() || !is_edited {
            remote.extend(local.clone().filter(is_newest));
        }
    }
    remote.sort_by_key(|offer| offer.manifest_hash);
    remote.dedup_by_key(|offer| offer.manifest_hash);
    match (&remote[..], local) {
        ([], _) => Choice::Nothing,
        ([offer], Some(local)) if offer.manifest_hash == local.manifest_hash => Choice::Keep(local),
        ([offer], _) => Choice::Fetch(offer.clone()),
        _ => Choice::Ambiguous(remote),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ManifestHash, hash::Digest};

    fn offer(version: &str, content: u8) -> Offer {
        let (id, manifest_hash) = ("item".parse().unwrap(), ManifestHash(Digest([content; 32])));
        Offer { id, version: version.parse().unwrap(), size: 0, manifest_hash }
    }

    #[test]
    fn the_newest_wins_here_or_elsewhere() {
        let (old, new) = (offer("1.9", 1), offer("1.10", 2));
        let remote = vec![old.clone(), new.clone(), new.clone()];
        assert_eq!(
            choose(Some(old.clone()), false, remote.clone(), None),
            Choice::Fetch(new.clone())
        );
        assert_eq!(choose(Some(new.clone()), false, remote, None), Choice::Keep(new.clone()));
        assert_eq!(choose(Some(new.clone()), false, vec![old], None), Choice::Keep(new));
        assert_eq!(choose(None, false, vec![], None), Choice::Nothing);
    }

    #[test]
    fn the_local_content_is_a_rival_unless_it_is_an_edit() {
        let (here, there) = (offer("1", 1), offer("1", 2));
        let choice = |is_edited| choose(Some(here.clone()), is_edited, vec![there.clone()], None);
        assert_eq!(choice(false), Choice::Ambiguous(vec![here.clone(), there.clone()]));
        assert_eq!(choice(true), Choice::Fetch(there.clone()));
    }

    #[test]
    fn two_contents_of_one_version_need_a_hash() {
        let remote = vec![offer("2", 0x11), offer("2", 0x22), offer("1", 0x33)];
        assert_eq!(
            choose(None, false, remote.clone(), None),
            Choice::Ambiguous(remote[..2].to_vec())
        );
        let by_hash =
            |hash: &str| choose(None, false, remote.clone(), Some(&hash.parse().unwrap()));
        assert_eq!(by_hash("3333"), Choice::Fetch(remote[2].clone()));
        assert_eq!(by_hash("4444"), Choice::Nothing);
    }
}
