//! The routes of the member list, the registry and the admission. A change is on the disk before it
//! is answered.

use axum::{
    Json, Router,
    extract::{Query, State},
    http::StatusCode,
    routing::{get, post},
};
use dunlin::{
    identity::PeerId,
    membership::{Membership, Record},
    transport::PeerAddr,
};
use serde::Deserialize;
use tokio::task::block_in_place;

use super::{
    failure::{Answer, ApiError},
    peer_lookup::other_peer,
};
use crate::api;

#[derive(Deserialize)]
struct BestQuery {
    best: Option<usize>,
}

pub(super) fn routes(membership: &Membership) -> Router {
    Router::new()
        .route("/members", get(members))
        .route("/peers", get(list))
        .route("/peers/add", post(add))
        .route("/peers/remove", post(remove))
        .route("/allow", post(allow))
        .route("/revoke", post(revoke))
        .route("/auth", get(auth).post(set_auth))
        .with_state(membership.clone())
}

async fn members(State(membership): State<Membership>) -> Json<Vec<api::Member>> {
    Json(membership.members().into_iter().map(api::Member::from).collect())
}

async fn list(
    State(membership): State<Membership>,
    Query(query): Query<BestQuery>,
) -> Json<Vec<api::Peer>> {
    let registry = membership.registry();
    let records = match query.best {
        Some(count) => registry.best_where(count, |record| is_usable(&membership, record)),
        None => registry.list(),
    };
    Json(records.into_iter().map(|record| api::Peer::new(record, &membership)).collect())
}

/// Whether the peer is admitted, and is either alive or added but yet to be reached.
fn is_usable(membership: &Membership, record: &Record) -> bool {
    let may_be_there = match membership.member(record.id) {
        Some(member) => member.state.is_living(),
        None => record.added_by_operator && record.last_seen.is_none(),
    };
    may_be_there && membership.admission().admits(record.id)
}

async fn add(
    State(membership): State<Membership>,
    Json(body): Json<api::AddPeer>,
) -> Answer<api::Decision> {
    let id = other_peer(&membership, &body.peer)?;
    let typed = PeerAddr::new(id, body.addrs);
    let registry = membership.registry();

    // An address that is known to work is worth more than one that was typed.
    let addr = match registry.get(id) {
        Some(record) if record.connected => record.addr,
        _ => typed.clone(),
    };
    registry.add(addr).map_err(|error| ApiError::new(StatusCode::CONFLICT, error))?;
    block_in_place(|| registry.flush())?;

    let decision = decision(&membership, id);
    membership.join([typed]);
    Ok(decision)
}

async fn remove(
    State(membership): State<Membership>,
    Json(body): Json<api::Named>,
) -> Answer<api::Decision> {
    let id = other_peer(&membership, &body.peer)?;
    membership.forget(id);
    block_in_place(|| membership.registry().flush())?;
    Ok(decision(&membership, id))
}

async fn allow(
    State(membership): State<Membership>,
    Json(body): Json<api::Named>,
) -> Answer<api::Decision> {
    let id = other_peer(&membership, &body.peer)?;
    block_in_place(|| membership.admission().allow(id))?;
    Ok(decision(&membership, id))
}

async fn revoke(
    State(membership): State<Membership>,
    Json(body): Json<api::Named>,
) -> Answer<api::Decision> {
    let id = other_peer(&membership, &body.peer)?;
    block_in_place(|| membership.admission().revoke(id))?;
    Ok(decision(&membership, id))
}

async fn auth(State(membership): State<Membership>) -> Json<api::Auth> {
    let policy = membership.admission().policy();
    // A peer that the operator added is admitted like an allowed one, unless it is revoked.
    let listed = policy.allowed.union(&policy.added);
    Json(api::Auth {
        mode: policy.mode,
        allowed: listed.filter(|id| !policy.revoked.contains(id)).copied().collect(),
        revoked: policy.revoked.iter().copied().collect(),
    })
}

async fn set_auth(
    State(membership): State<Membership>,
    Json(body): Json<api::SetAuth>,
) -> Answer<api::Auth> {
    block_in_place(|| membership.admission().set_mode(body.mode))?;
    Ok(auth(State(membership)).await)
}

fn decision(membership: &Membership, id: PeerId) -> Json<api::Decision> {
    Json(api::Decision { id, admitted: membership.admission().admits(id) })
}
