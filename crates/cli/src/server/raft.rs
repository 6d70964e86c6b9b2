//! The routes of the Raft store and the cluster's catalog.

use axum::{Json, http::StatusCode, response::IntoResponse};
use dunlin::{
    identity::PeerId,
    library::{HashPrefix, ItemId, ManifestHash},
    raft::{self, Write},
};
use futures_util::stream;

use super::{
    events,
    failure::Refusal,
    handlers::{Answer, App},
    peers,
};
use crate::{
    api::{Named, raft as api},
    catalog,
};

pub(super) async fn get(
    server: App,
    Json(api::Get { key, stale }): Json<api::Get>,
) -> Answer<api::Pair> {
    let raft = server.node.raft();
    let value = if stale { raft.get_stale(&key).await } else { raft.get(&key).await };
    Ok(Json(api::Pair { key, value: value?.map(api::Value) }))
}

pub(super) async fn put(
    server: App,
    Json(api::Put { key, value, once }): Json<api::Put>,
) -> Answer<api::Written> {
    write(&server, open(&key)?, once, Write::Put { key, value: value.0 }).await
}

pub(super) async fn del(
    server: App,
    Json(api::Del { key, once }): Json<api::Del>,
) -> Answer<api::Written> {
    write(&server, open(&key)?, once, Write::Delete { key }).await
}

pub(super) async fn cas(server: App, Json(body): Json<api::Cas>) -> Answer<api::Written> {
    let [old, new] = [body.old, body.new].map(|value| Some(value?.0));
    write(&server, open(&body.key)?, body.once, Write::Swap { key: body.key, old, new }).await
}

pub(super) async fn list(server: App, Json(body): Json<api::Prefix>) -> Answer<Vec<api::Pair>> {
    let pairs = server.node.raft().list(&body.prefix).await?.into_iter();
    Ok(Json(pairs.map(|(key, value)| api::Pair { key, value: Some(api::Value(value)) }).collect()))
}

pub(super) async fn watch(
    server: App,
    Json(body): Json<api::Prefix>,
) -> Result<impl IntoResponse, Refusal> {
    let watch = server.node.raft().watch(&body.prefix).await?;
    Ok(events::lines(stream::unfold(watch, |mut watch| async {
        Some((api::Watched::from(watch.next().await), watch))
    })))
}

pub(super) async fn status(server: App) -> Answer<api::Status> {
    Ok(Json(server.node.raft().status().await.into()))
}

pub(super) async fn promote(server: App, Json(body): Json<Named>) -> Answer<api::Status> {
    server.node.raft().promote(resolve(&server, &body.peer).await?).await?;
    status(server).await
}

pub(super) async fn remove(server: App, Json(body): Json<Named>) -> Answer<api::Status> {
    server.node.raft().remove(resolve(&server, &body.peer).await?).await?;
    status(server).await
}

pub(super) async fn keep(server: App) -> Answer<api::Status> {
    server.node.raft().keep_this_group().await?;
    status(server).await
}

pub(super) async fn catalog(server: App) -> Answer<Vec<api::Item>> {
    Ok(Json(catalog::list(server.node.raft()).await?))
}

pub(super) async fn add_item(server: App, Json(body): Json<api::AddItem>) -> Answer<api::Item> {
    let manifest_hash =
        body.manifest.map(|prefix| complete(&server, &body.id, &prefix)).transpose()?;
    let item = api::Item { id: body.id, title: body.title, manifest_hash };
    let value = serde_json::to_vec(&item).expect("it is plain data");
    server.node.raft().put(&catalog::key(&item.id), value).await?;
    Ok(Json(item))
}

pub(super) async fn remove_item(
    server: App,
    Json(body): Json<api::RemoveItem>,
) -> Answer<api::Written> {
    let key = catalog::key(&body.id);
    write(&server, key.clone(), None, Write::Delete { key }).await
}

/// A key that users may write.
fn open(key: &str) -> Result<String, Refusal> {
    if key.starts_with("dunlin/") {
        let error = "keys that start with dunlin/ are the nodes' own; choose another";
        return Err(Refusal::new(StatusCode::BAD_REQUEST, error));
    }
    Ok(key.to_owned())
}

async fn write(
    server: &App,
    key: String,
    once: Option<String>,
    write: Write,
) -> Answer<api::Written> {
    let changed = match once {
        Some(name) => server.node.raft().write_once(&name, write).await,
        None => server.node.raft().write(write).await,
    };
    let changed = changed.map_err(|error| match error {
        raft::Error::NoQuorum { .. } => {
            let text = format!("{error}; the write may still take effect");
            Refusal::new(StatusCode::SERVICE_UNAVAILABLE, text)
        }
        _ => error.into(),
    })?;
    Ok(Json(api::Written { key, changed }))
}

/// A voter may have been dead for so long that only the group still knows it.
async fn resolve(server: &App, text: &str) -> Result<PeerId, Refusal> {
    let status = server.node.raft().status().await;
    peers::resolve_among(
        server.node.membership(),
        text,
        status.voters.into_iter().chain(status.learners),
    )
}

fn complete(server: &App, id: &ItemId, prefix: &HashPrefix) -> Result<ManifestHash, Refusal> {
    let rows = server.library.list().into_iter().filter(|row| row.id == *id);
    let listed = Vec::from_iter(
        rows.filter_map(|row| row.manifest_hash).filter(|hash| prefix.matches(*hash)),
    );
    match (prefix.to_string().parse(), &listed[..]) {
        (Ok(whole), _) | (_, &[whole]) => Ok(whole),
        _ => {
            let error = format!(
                "{} contents of {id} in `ls` have a hash that starts with {prefix}; give all 64 digits",
                listed.len()
            );
            Err(Refusal::new(StatusCode::NOT_FOUND, error))
        }
    }
}
