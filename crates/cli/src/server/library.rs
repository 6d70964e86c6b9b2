//! The routes of the library. Each makes a [`PeerCommand`], and a caller that hangs up cancels it.

use std::{path::Path, time::Duration};

use axum::{Json, http::StatusCode};
use dunlin::library::{self, Listing, Outcome, PeerCommand, Status};
use tokio::{fs, task::block_in_place};

use super::{
    failure::Refusal,
    handlers::{Answer, App},
};
use crate::{api::library as api, data_dir::make_folder, up};

pub(super) async fn status(server: App) -> Json<Status> {
    Json(server.library.status())
}

pub(super) async fn ls(server: App) -> Json<Vec<Listing>> {
    Json(server.library.list())
}

pub(super) async fn switch(server: App, Json(body): Json<api::Switch>) -> Answer<Outcome> {
    const ACTION: &str = "keep the library in";
    check_is_absolute(ACTION, &body.path)?;
    block_in_place(|| make_folder(&body.path))
        .map_err(|error| refuse(ACTION, &body.path, error))?;
    let outcome = run(&server, PeerCommand::Switch(body.path)).await;
    // Of two switches at once, the one that stands is remembered.
    block_in_place(|| up::remember_library(&server.dir, || server.library.root()))?;
    outcome
}

pub(super) async fn share(server: App, Json(body): Json<api::Share>) -> Answer<Outcome> {
    check_is_absolute("share", &body.path)?;
    if let (Ok(source), Ok(data)) =
        (fs::canonicalize(&body.path).await, fs::canonicalize(server.dir.path()).await)
        && data.starts_with(source)
    {
        let why = "the data folder, with this node's key, is inside it";
        return Err(refuse("share", &body.path, why));
    }
    let mut request = library::Share::new(body.path);
    (request.id, request.version, request.force) = (body.id, body.version, body.force);
    run(&server, PeerCommand::Share(request)).await
}

pub(super) async fn get(server: App, Json(body): Json<api::Get>) -> Answer<Outcome> {
    let mut request = library::Get::new(body.id);
    (request.manifest, request.force) = (body.manifest, body.force);
    request.wait = body.wait.map_or(request.wait, Duration::from_secs);
    run(&server, PeerCommand::Get(request)).await
}

pub(super) async fn install(server: App, Json(body): Json<api::Install>) -> Answer<Outcome> {
    let mut request = library::Install::new(body.id);
    request.unlimited = body.unlimited;
    run(&server, PeerCommand::Install(request)).await
}

pub(super) async fn uninstall(server: App, Json(body): Json<api::Delete>) -> Answer<Outcome> {
    let mut request = library::Uninstall::new(body.id);
    request.force = body.force;
    run(&server, PeerCommand::Uninstall(request)).await
}

pub(super) async fn remove(server: App, Json(body): Json<api::Delete>) -> Answer<Outcome> {
    let mut request = library::Remove::new(body.id);
    request.force = body.force;
    run(&server, PeerCommand::Remove(request)).await
}

pub(super) async fn cancel(server: App, Json(body): Json<api::Cancel>) -> Answer<Outcome> {
    let mut request = library::Cancel::new(body.id);
    request.discard = body.discard;
    run(&server, PeerCommand::Cancel(request)).await
}

pub(super) async fn verify(server: App, Json(body): Json<api::Verify>) -> Answer<Outcome> {
    run(&server, PeerCommand::Verify(body.id)).await
}

async fn run(server: &App, command: PeerCommand) -> Answer<Outcome> {
    Ok(Json(server.library.run(command).await?))
}

fn check_is_absolute(action: &str, path: &Path) -> Result<(), Refusal> {
    path.is_absolute().then_some(()).ok_or_else(|| refuse(action, path, "the path is not absolute"))
}

fn refuse(action: &str, path: &Path, why: impl std::fmt::Display) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, format!("cannot {action} {}: {why}", path.display()))
}
