//! The routes of the library. Each answers when its operation is done.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    time::Duration,
};

use axum::{
    Json, Router,
    extract::State,
    http::StatusCode,
    routing::{get, post},
};
use dunlin::{
    Node,
    internal::make_folder,
    library::{self, Library, Listing, Outcome, PeerCommand, Shared, Status},
};
use tokio::task::block_in_place;

use super::failure::{Answer, ApiError};
use crate::{api::library_types as api, settings};

#[derive(Clone)]
struct SwitchState {
    library: Library,
    /// Where the choice of a folder is remembered.
    data_dir: PathBuf,
}

pub(super) fn routes(node: &Node, library: &Library, data_dir: &Path) -> Router {
    let switch_state = SwitchState { library: library.clone(), data_dir: data_dir.to_owned() };
    Router::new()
        .route("/library", get(status).post(switch).with_state(switch_state))
        .route("/share", post(share).with_state(node.clone()))
        .route("/ls", get(list))
        .route("/get", post(fetch))
        .route("/install", post(install))
        .route("/uninstall", post(uninstall))
        .route("/rm", post(remove))
        .route("/cancel", post(cancel))
        .route("/verify", post(verify))
        .with_state(library.clone())
}

async fn status(State(state): State<SwitchState>) -> Json<Status> {
    Json(state.library.status())
}

async fn switch(
    State(state): State<SwitchState>,
    Json(body): Json<api::Switch>,
) -> Answer<Outcome> {
    const ACTION: &str = "keep the library in";
    check_is_absolute(ACTION, &body.path)?;
    block_in_place(|| make_folder(&body.path))
        .map_err(|error| bad_path(ACTION, &body.path, error))?;

    let outcome = run(&state.library, PeerCommand::Switch(body.path)).await;
    // The library is asked for its folder, since this switch may have failed or been overtaken.
    block_in_place(|| settings::remember_library(&state.data_dir, || state.library.root()))?;
    outcome
}

async fn share(State(node): State<Node>, Json(body): Json<api::Share>) -> Answer<Shared> {
    check_is_absolute("share", &body.path)?;
    let mut request = library::Share::new(body.path);
    request.id = body.id;
    request.version = body.version;
    request.force = body.force;
    Ok(Json(node.share(request).await?))
}

async fn list(State(library): State<Library>) -> Json<Vec<Listing>> {
    Json(library.list())
}

async fn fetch(State(library): State<Library>, Json(body): Json<api::Get>) -> Answer<Outcome> {
    let mut request = library::Get::new(body.id);
    request.manifest = body.manifest;
    request.force = body.force;
    if let Some(seconds) = body.wait {
        request.wait = Duration::from_secs(seconds);
    }
    run(&library, PeerCommand::Get(request)).await
}

async fn install(
    State(library): State<Library>,
    Json(body): Json<api::Install>,
) -> Answer<Outcome> {
    let mut request = library::Install::new(body.id);
    request.unlimited = body.unlimited;
    run(&library, PeerCommand::Install(request)).await
}

async fn uninstall(
    State(library): State<Library>,
    Json(body): Json<api::Delete>,
) -> Answer<Outcome> {
    let mut request = library::Uninstall::new(body.id);
    request.force = body.force;
    run(&library, PeerCommand::Uninstall(request)).await
}

async fn remove(State(library): State<Library>, Json(body): Json<api::Delete>) -> Answer<Outcome> {
    let mut request = library::Remove::new(body.id);
    request.force = body.force;
    run(&library, PeerCommand::Remove(request)).await
}

async fn cancel(State(library): State<Library>, Json(body): Json<api::Cancel>) -> Answer<Outcome> {
    let mut request = library::Cancel::new(body.id);
    request.discard = body.discard;
    run(&library, PeerCommand::Cancel(request)).await
}

async fn verify(State(library): State<Library>, Json(body): Json<api::Verify>) -> Answer<Outcome> {
    run(&library, PeerCommand::Verify(body.id)).await
}

async fn run(library: &Library, command: PeerCommand) -> Answer<Outcome> {
    Ok(Json(library.run(command).await?))
}

/// A relative path would start from the node's working folder, which the caller does not know.
fn check_is_absolute(action: &str, path: &Path) -> Result<(), ApiError> {
    if !path.is_absolute() {
        return Err(bad_path(action, path, "the path is not absolute"));
    }
    Ok(())
}

fn bad_path(action: &str, path: &Path, reason: impl Display) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, format!("cannot {action} {}: {reason}", path.display()))
}
