//! The routes of the registry and of admission. A change is on the disk before it is answered.

use std::collections::BTreeMap;

use axum::{Json, extract::Query, http::StatusCode};
use dunlin::{
    identity::{PeerId, PeerName, store::StoreError},
    membership::{Membership, Record},
    transport::PeerAddr,
};
use serde::Deserialize;
use tokio::task::block_in_place;

use super::{
    failure::Refusal,
    handlers::{Answer, App},
};
use crate::api;

#[derive(Deserialize)]
pub(super) struct BestQuery {
    best: Option<usize>,
}

pub(super) async fn list(server: App, Query(query): Query<BestQuery>) -> Json<Vec<api::Peer>> {
    let membership = server.node.membership();
    let can_work = |record: &Record| {
        let is_untried = record.added_by_operator && record.last_seen.is_none();
        let is_there = membership.member(record.id).map_or(is_untried, |m| m.state.is_living());
        is_there && membership.admission().admits(record.id)
    };
    let records = match query.best {
        Some(count) => membership.registry().best_where(count, can_work),
        None => membership.registry().list(),
    };
    Json(records.into_iter().map(|record| api::Peer::new(record, membership)).collect())
}

pub(super) async fn add(server: App, Json(body): Json<api::AddPeer>) -> Answer<api::Decision> {
    let membership = server.node.membership();
    let addr = PeerAddr::new(resolve(membership, &body.peer)?, body.addrs);
    // An address that is known to work is worth more than one that was typed.
    let working = membership.registry().get(addr.id()).filter(|record| record.connected);
    let added = membership.registry().add(working.map_or(addr.clone(), |record| record.addr));
    added.map_err(|error| Refusal::new(StatusCode::CONFLICT, error))?;
    let decision = decide(membership, addr.id(), || membership.registry().flush())?;
    membership.join([addr]);
    Ok(decision)
}

pub(super) async fn remove(server: App, Json(body): Json<api::Named>) -> Answer<api::Decision> {
    let membership = server.node.membership();
    let id = resolve(membership, &body.peer)?;
    membership.forget(id);
    decide(membership, id, || membership.registry().flush())
}

pub(super) async fn allow(server: App, Json(body): Json<api::Named>) -> Answer<api::Decision> {
    let membership = server.node.membership();
    let id = resolve(membership, &body.peer)?;
    decide(membership, id, || membership.admission().allow(id))
}

pub(super) async fn revoke(server: App, Json(body): Json<api::Named>) -> Answer<api::Decision> {
    let membership = server.node.membership();
    let id = resolve(membership, &body.peer)?;
    decide(membership, id, || membership.admission().revoke(id))
}

pub(super) async fn auth(server: App) -> Json<api::Auth> {
    let policy = server.node.membership().admission().policy();
    let allowed = policy.allowed.union(&policy.added).filter(|id| !policy.revoked.contains(id));
    let (allowed, revoked) = (allowed.copied().collect(), policy.revoked.iter().copied().collect());
    Json(api::Auth { mode: policy.mode, allowed, revoked })
}

pub(super) async fn set_auth(server: App, Json(body): Json<api::SetAuth>) -> Answer<api::Auth> {
    block_in_place(|| server.node.membership().admission().set_mode(body.mode))?;
    Ok(auth(server).await)
}

fn decide(
    membership: &Membership,
    id: PeerId,
    write: impl FnOnce() -> Result<(), StoreError>,
) -> Answer<api::Decision> {
    block_in_place(write)?;
    Ok(Json(api::Decision { id, admitted: membership.admission().admits(id) }))
}

/// The other peer that `text` means: by its id, its name or the start of its id.
fn resolve(membership: &Membership, text: &str) -> Result<PeerId, Refusal> {
    let other =
        Some(resolve_among(membership, text, [])?).filter(|id| *id != membership.transport().id());
    other.ok_or_else(|| {
        Refusal::new(StatusCode::BAD_REQUEST, format!("{text:?} is this node itself"))
    })
}

/// The same, with this node and these `more` to choose from too.
pub(super) fn resolve_among(
    membership: &Membership,
    text: &str,
    more: impl IntoIterator<Item = PeerId>,
) -> Result<PeerId, Refusal> {
    let (text, policy) = (text.trim(), membership.admission().policy());
    let as_name = text.parse::<PeerName>().ok();
    let is_called = |name: &Option<PeerName>| name.is_some() && *name == as_name;
    let mut known =
        BTreeMap::<_, Option<PeerName>>::from_iter(more.into_iter().map(|id| (id, None)));
    known.extend(policy.allowed.iter().chain(&policy.revoked).map(|id| (*id, None)));
    known.extend(membership.registry().list().into_iter().map(|record| (record.id, record.name)));
    known.extend(membership.members().into_iter().map(|member| (member.id(), member.profile.name)));
    known.retain(|id, name| {
        let is_prefix = !text.is_empty() && id.to_string().starts_with(&text.to_ascii_lowercase());
        is_prefix || is_called(name)
    });
    // A name may be all hex digits, as `ada` is. One so short counts for more than a prefix. A longer
    // one must not, or a member could call itself by the start of another's id.
    if text.len() < 4 && known.values().any(is_called) {
        known.retain(|_, name| is_called(name));
    }
    let found = text.parse().map_or_else(|_| known.into_keys().collect(), |id| vec![id]);
    let (status, error) = match found[..] {
        [id] => return Ok(id),
        [] => {
            let advice = "give the whole id from its `dunlin status`";
            (
                StatusCode::NOT_FOUND,
                format!("no known peer is called {text:?} or has such an id; {advice}"),
            )
        }
        _ => {
            let ids: String = found.iter().take(10).map(|id| format!("\n  {id}")).collect();
            (
                StatusCode::CONFLICT,
                format!("{text:?} fits {} peers; give one's id:{ids}", found.len()),
            )
        }
    };
    Err(Refusal::new(status, error))
}
