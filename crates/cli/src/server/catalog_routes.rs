//! The routes of the cluster's catalog.

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    routing::{get, post},
};
use dunlin::{
    catalog::{self, Item},
    internal::catalog_key,
    library::{HashPrefix, ItemId, Library, ManifestHash},
    raft::Raft,
};

use super::failure::{Answer, ApiError, failed_write};
use crate::api::raft_types as api;

#[derive(Clone)]
struct CatalogState {
    raft: Raft,
    /// Lists the contents whose hashes a user may give in short.
    library: Library,
}

pub(super) fn routes(raft: &Raft, library: &Library) -> Router {
    Router::new()
        .route("/catalog", get(list))
        .route("/catalog/add", post(add))
        .route("/catalog/remove", post(remove))
        .with_state(CatalogState { raft: raft.clone(), library: library.clone() })
}

async fn list(State(state): State<CatalogState>) -> Answer<Vec<Item>> {
    Ok(Json(catalog::list(&state.raft).await?))
}

async fn add(State(state): State<CatalogState>, Json(body): Json<api::AddItem>) -> Answer<Item> {
    let mut item = Item::new(body.id);
    item.title = body.title;
    if let Some(prefix) = body.manifest {
        item.manifest_hash = Some(whole_hash(&state.library, &item.id, &prefix)?);
    }
    catalog::add(&state.raft, &item).await?;
    Ok(Json(item))
}

async fn remove(
    State(state): State<CatalogState>,
    Json(body): Json<api::RemoveItem>,
) -> Answer<api::Written> {
    let changed = catalog::remove(&state.raft, &body.id).await.map_err(failed_write)?;
    Ok(Json(api::Written { key: catalog_key(&body.id), changed }))
}

/// The manifest hash of the one content of `id` that starts with `prefix`.
fn whole_hash(
    library: &Library,
    id: &ItemId,
    prefix: &HashPrefix,
) -> Result<ManifestHash, ApiError> {
    // A whole hash can be pinned before any member offers that content.
    if let Ok(whole) = prefix.to_string().parse() {
        return Ok(whole);
    }

    let hashes: Vec<_> = library
        .list()
        .into_iter()
        .filter(|row| row.id == *id)
        .filter_map(|row| row.manifest_hash)
        .filter(|hash| prefix.matches(*hash))
        .collect();
    if let [whole] = hashes[..] {
        return Ok(whole);
    }

    let error = format!(
        "{} contents of {id} in `ls` have a hash that starts with {prefix}; give all 64 digits",
        hashes.len()
    );
    Err(ApiError::new(StatusCode::NOT_FOUND, error))
}
