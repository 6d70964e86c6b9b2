//! Which of an item's contents a download should end with.

use crate::item::{HashPrefix, Offer};

/// The content that this node has.
#[derive(Debug, Clone)]
pub(super) struct LocalCopy {
    pub(super) offer: Offer,
    /// Whether it differs from what the last commit wrote.
    pub(super) is_edited: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Choice {
    /// This node already has the right content.
    Keep(Offer),
    Fetch(Offer),
    /// Several contents fit equally well, and the user must name one.
    Ambiguous(Vec<Offer>),
    /// No content fits.
    Nothing,
}

/// Chooses the content that `wanted` names, or else the one with the newest version.
pub(super) fn choose(
    local: Option<LocalCopy>,
    remote: Vec<Offer>,
    wanted: Option<&HashPrefix>,
) -> Choice {
    let mut candidates = match wanted {
        Some(wanted) => matching(local.as_ref(), remote, wanted),
        None => newest(local.as_ref(), remote),
    };
    candidates.sort_by_key(|offer| offer.manifest_hash);
    candidates.dedup_by_key(|offer| offer.manifest_hash);
    if candidates.len() > 1 {
        return Choice::Ambiguous(candidates);
    }
    let Some(offer) = candidates.pop() else { return Choice::Nothing };
    match local {
        Some(local) if local.offer.manifest_hash == offer.manifest_hash => {
            Choice::Keep(local.offer)
        }
        _ => Choice::Fetch(offer),
    }
}

fn matching(local: Option<&LocalCopy>, mut offers: Vec<Offer>, wanted: &HashPrefix) -> Vec<Offer> {
    offers.extend(local.map(|local| local.offer.clone()));
    offers.retain(|offer| wanted.matches(offer.manifest_hash));
    offers
}

fn newest(local: Option<&LocalCopy>, mut offers: Vec<Offer>) -> Vec<Offer> {
    let all = offers.iter().chain(local.map(|local| &local.offer));
    let Some(newest) = all.map(|offer| offer.version.clone()).max_by(|a, b| a.cmp_age(b)) else {
        return Vec::new();
    };
    let is_newest = |offer: &Offer| offer.version.cmp_age(&newest).is_eq();
    offers.retain(is_newest);

    // An edit keeps the version of what was edited, but it is no rival to that original.
    if let Some(local) = local
        && is_newest(&local.offer)
        && (offers.is_empty() || !local.is_edited)
    {
        offers.push(local.offer.clone());
    }
    offers
}

#[cfg(test)]
mod tests {
    use dunlin_transfer::ManifestHash;

    use super::*;

    fn offer(version: &str, content: u8) -> Offer {
        Offer {
            id: "item".parse().unwrap(),
            version: version.parse().unwrap(),
            size: 0,
            manifest_hash: ManifestHash::from_bytes([content; 32]),
        }
    }

    fn unedited(offer: &Offer) -> Option<LocalCopy> {
        Some(LocalCopy { offer: offer.clone(), is_edited: false })
    }

    #[test]
    fn the_newest_wins_here_or_elsewhere() {
        let old = offer("1.9", 1);
        let new = offer("1.10", 2);
        let remote = vec![old.clone(), new.clone(), new.clone()];
        assert_eq!(choose(unedited(&old), remote.clone(), None), Choice::Fetch(new.clone()));
        assert_eq!(choose(unedited(&new), remote, None), Choice::Keep(new.clone()));
        assert_eq!(choose(unedited(&new), vec![old], None), Choice::Keep(new));
        assert_eq!(choose(None, vec![], None), Choice::Nothing);
    }

    #[test]
    fn the_local_content_is_a_rival_unless_it_is_an_edit() {
        let here = offer("1", 1);
        let there = offer("1", 2);
        let choice = |is_edited| {
            let local = LocalCopy { offer: here.clone(), is_edited };
            choose(Some(local), vec![there.clone()], None)
        };
        assert_eq!(choice(false), Choice::Ambiguous(vec![here.clone(), there.clone()]));
        assert_eq!(choice(true), Choice::Fetch(there.clone()));
    }

    #[test]
    fn two_contents_of_one_version_need_a_hash() {
        let remote = vec![offer("2", 0x11), offer("2", 0x22), offer("1", 0x33)];
        assert_eq!(choose(None, remote.clone(), None), Choice::Ambiguous(remote[..2].to_vec()));
        let by_hash = |hash: &str| choose(None, remote.clone(), Some(&hash.parse().unwrap()));
        assert_eq!(by_hash("3333"), Choice::Fetch(remote[2].clone()));
        assert_eq!(by_hash("4444"), Choice::Nothing);
    }
}
