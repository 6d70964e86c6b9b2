//! The routes of the Raft store and of the group that keeps it.

use axum::{
    Json, Router,
    extract::{DefaultBodyLimit, State},
    response::Response,
    routing::{get, post},
};
use dunlin::{
    identity::PeerId,
    membership::Membership,
    raft::{MAX_VALUE, Raft, Write},
};
use futures_util::stream;

use super::{
    failure::{Answer, ApiError},
    ndjson, peer_lookup,
};
use crate::api::{Named, raft_types as api};

/// The most that JSON makes of one byte, as in `\u0000`.
const MAX_ESCAPE: usize = 6;
/// The largest body of a write. It has room for two values with every byte escaped, and for the rest.
const MAX_WRITE_BODY: usize = (2 * MAX_ESCAPE + 1) * MAX_VALUE;

#[derive(Clone)]
struct Group {
    raft: Raft,
    /// Gives the names by which a user may call the group's nodes.
    membership: Membership,
}

pub(super) fn routes(raft: &Raft, membership: &Membership) -> Router {
    let store = Router::new()
        .route("/kv/get", post(read))
        .route("/kv/put", post(put).layer(DefaultBodyLimit::max(MAX_WRITE_BODY)))
        .route("/kv/del", post(delete))
        .route("/kv/cas", post(swap).layer(DefaultBodyLimit::max(MAX_WRITE_BODY)))
        .route("/kv/list", post(list))
        .route("/kv/watch", post(watch))
        .with_state(raft.clone());
    let group = Router::new()
        .route("/raft", get(status))
        .route("/raft/promote", post(promote))
        .route("/raft/remove", post(remove))
        .route("/raft/keep", post(keep))
        .with_state(Group { raft: raft.clone(), membership: membership.clone() });
    store.merge(group)
}

async fn read(State(raft): State<Raft>, Json(body): Json<api::Get>) -> Answer<api::Pair> {
    let key = body.key;
    let value = if body.stale { raft.get_stale(&key).await? } else { raft.get(&key).await? };
    Ok(Json(api::Pair { key, value: value.map(api::Value) }))
}

async fn put(State(raft): State<Raft>, Json(body): Json<api::Put>) -> Answer<api::Written> {
    let write = Write::Put { key: body.key.clone(), value: body.value.0 };
    let changed = apply(&raft, write, body.once).await?;
    Ok(Json(api::Written { key: body.key, changed }))
}

async fn delete(State(raft): State<Raft>, Json(body): Json<api::Del>) -> Answer<api::Written> {
    let write = Write::Delete { key: body.key.clone() };
    let changed = apply(&raft, write, body.once).await?;
    Ok(Json(api::Written { key: body.key, changed }))
}

async fn swap(State(raft): State<Raft>, Json(body): Json<api::Cas>) -> Answer<api::Written> {
    let write = Write::Swap {
        key: body.key.clone(),
        old: body.old.map(|value| value.0),
        new: body.new.map(|value| value.0),
    };
    let changed = apply(&raft, write, body.once).await?;
    Ok(Json(api::Written { key: body.key, changed }))
}

/// Makes a user's write, under the name `once` if it has one, and returns whether it happened.
async fn apply(raft: &Raft, write: Write, once: Option<String>) -> Result<bool, ApiError> {
    let changed = match once {
        Some(name) => raft.write_once_checked(&name, write).await?,
        None => raft.write_checked(write).await?,
    };
    Ok(changed)
}

async fn list(State(raft): State<Raft>, Json(body): Json<api::Prefix>) -> Answer<Vec<api::Pair>> {
    let entries = raft.list(&body.prefix).await?;
    let to_pair = |(key, value)| api::Pair { key, value: Some(api::Value(value)) };
    Ok(Json(entries.into_iter().map(to_pair).collect()))
}

async fn watch(
    State(raft): State<Raft>,
    Json(body): Json<api::Prefix>,
) -> Result<Response, ApiError> {
    let watch = raft.watch(&body.prefix).await?;
    // A watch goes on where it was after an error, so an error is a line and not the stream's end.
    Ok(ndjson::of_values(stream::unfold(watch, |mut watch| async {
        let line = api::Watched::from(watch.next().await);
        Some((line, watch))
    })))
}

async fn status(State(group): State<Group>) -> Json<api::Status> {
    group.status().await
}

async fn promote(State(group): State<Group>, Json(body): Json<Named>) -> Answer<api::Status> {
    let peer = group.find(&body.peer).await?;
    group.raft.promote(peer).await?;
    Ok(group.status().await)
}

async fn remove(State(group): State<Group>, Json(body): Json<Named>) -> Answer<api::Status> {
    let peer = group.find(&body.peer).await?;
    group.raft.remove(peer).await?;
    Ok(group.status().await)
}

async fn keep(State(group): State<Group>) -> Answer<api::Status> {
    group.raft.keep_this_group().await?;
    Ok(group.status().await)
}

impl Group {
    async fn status(&self) -> Json<api::Status> {
        Json(self.raft.status().await.into())
    }

    /// The peer that `text` means.
    async fn find(&self, text: &str) -> Result<PeerId, ApiError> {
        // A voter may have been dead for so long that only the group still knows it.
        let status = self.raft.status().await;
        let replicas = status.voters.into_iter().chain(status.learners);
        peer_lookup::any_peer(&self.membership, text, replicas)
    }
}
