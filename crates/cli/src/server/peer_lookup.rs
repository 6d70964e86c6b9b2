//! Finds the peer that a user means by an id, a name or the start of an id.

use std::collections::BTreeMap;

use axum::http::StatusCode;
use dunlin::{
    identity::{PeerId, PeerName},
    membership::Membership,
};

use super::failure::ApiError;

/// From this length on, the start of an id counts for as much as a name.
const MIN_STRONG_PREFIX: usize = 4;
/// How many of the peers that fit are listed in an error.
const MAX_LISTED: usize = 10;

/// The peer that `text` means, which must not be this node.
pub(super) fn other_peer(membership: &Membership, text: &str) -> Result<PeerId, ApiError> {
    let id = any_peer(membership, text, [])?;
    if id == membership.transport().id() {
        return Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            format!("{text:?} is this node itself"),
        ));
    }
    Ok(id)
}

/// The peer that `text` means, among this node, the peers that it knows, and these `more`.
pub(super) fn any_peer(
    membership: &Membership,
    text: &str,
    more: impl IntoIterator<Item = PeerId>,
) -> Result<PeerId, ApiError> {
    let text = text.trim();
    // A whole id need not be known, so that a key can be allowed before its first visit.
    if let Ok(id) = text.parse() {
        return Ok(id);
    }

    let found = peers_that_fit(text, known_peers(membership, more));
    match found[..] {
        [id] => Ok(id),
        [] => {
            let advice = "give the whole id from its `dunlin status`";
            let error = format!("no known peer is called {text:?} or has such an id; {advice}");
            Err(ApiError::new(StatusCode::NOT_FOUND, error))
        }
        _ => {
            let ids: String = found.iter().take(MAX_LISTED).map(|id| format!("\n  {id}")).collect();
            let error = format!("{text:?} fits {} peers; give one's id:{ids}", found.len());
            Err(ApiError::new(StatusCode::CONFLICT, error))
        }
    }
}

fn known_peers(
    membership: &Membership,
    more: impl IntoIterator<Item = PeerId>,
) -> BTreeMap<PeerId, Option<PeerName>> {
    let policy = membership.admission().policy();
    // A later source replaces the name from an earlier one, and the member list has the newest.
    let mut known: BTreeMap<_, _> = more.into_iter().map(|id| (id, None)).collect();
    known.extend(policy.allowed.iter().chain(&policy.revoked).map(|id| (*id, None)));
    known.extend(membership.registry().list().into_iter().map(|record| (record.id, record.name)));
    known.extend(membership.members().into_iter().map(|member| (member.id(), member.profile.name)));
    known
}

fn peers_that_fit(text: &str, mut known: BTreeMap<PeerId, Option<PeerName>>) -> Vec<PeerId> {
    let wanted_name = text.parse::<PeerName>().ok();
    let has_name = |name: &Option<PeerName>| name.is_some() && *name == wanted_name;
    let prefix = text.to_ascii_lowercase();
    let has_prefix = |id: &PeerId| !prefix.is_empty() && id.to_string().starts_with(&prefix);
    known.retain(|id, name| has_prefix(id) || has_name(name));

    // A name may be all hex digits, as `ada` is, and one so short beats the start of an id. A longer
    // name must not, or a member could call itself by the start of another's id.
    if text.len() < MIN_STRONG_PREFIX && known.values().any(has_name) {
        known.retain(|_, name| has_name(name));
    }
    known.into_keys().collect()
}
