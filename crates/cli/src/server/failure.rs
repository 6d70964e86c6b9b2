//! Every failure of the control API is a status and a [`Failure`].

use axum::{
    Json, body,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use dunlin::{identity::store::StoreError, library, pubsub::PublishError, raft};

use crate::api::Failure;

#[derive(Debug)]
pub(super) struct Refusal(StatusCode, Failure);

impl Refusal {
    pub(super) fn new(status: StatusCode, error: impl ToString) -> Self {
        Self(status, Failure { error: error.to_string(), needs: None })
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(self.1)).into_response()
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error)
    }
}

impl From<PublishError> for Refusal {
    fn from(error: PublishError) -> Self {
        match error {
            PublishError::TooLarge { .. } => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

impl From<library::Error> for Refusal {
    fn from(error: library::Error) -> Self {
        use library::Error::*;
        let (status, needs) = match error {
            OwnWork { .. } | OwnFiles { .. } => (StatusCode::CONFLICT, Some("force")),
            TooLarge { .. } => (StatusCode::UNPROCESSABLE_ENTITY, Some("unlimited")),
            BadArchive { .. } => (StatusCode::UNPROCESSABLE_ENTITY, None),
            InTheWay { .. }
            | InUse { .. }
            | Unremovable { .. }
            | Busy { .. }
            | Cancelled { .. } => (StatusCode::CONFLICT, None),
            NotInCatalog { .. } | Pinned { .. } => {
                let cure = "change the catalog, or do without it by `dunlin up --catalog none`";
                return Self::new(StatusCode::FORBIDDEN, format!("{error}; {cure}"));
            }
            Ambiguous { .. } => (StatusCode::CONFLICT, Some("manifest")),
            NeedsId { .. } => (StatusCode::BAD_REQUEST, Some("id")),
            Unshareable { .. } => (StatusCode::BAD_REQUEST, None),
            NoSource { .. } | NotDownloaded { .. } => (StatusCode::NOT_FOUND, None),
            BadManifest { .. } => (StatusCode::BAD_GATEWAY, None),
            NoSpace { .. } => (StatusCode::INSUFFICIENT_STORAGE, None),
            Stopped => (StatusCode::SERVICE_UNAVAILABLE, None),
            _ => (StatusCode::INTERNAL_SERVER_ERROR, None),
        };
        Self(status, Failure { error: error.to_string(), needs: needs.map(String::from) })
    }
}

impl From<raft::Error> for Refusal {
    fn from(error: raft::Error) -> Self {
        use raft::Error::*;
        let (status, cure) = match error {
            KeySize { len: 0, .. } => (StatusCode::BAD_REQUEST, ""),
            KeySize { .. } | ValueSize { .. } => (StatusCode::PAYLOAD_TOO_LARGE, ""),
            Full => (StatusCode::INSUFFICIENT_STORAGE, ""),
            NoReplica => {
                (StatusCode::SERVICE_UNAVAILABLE, "; start some with `dunlin up --raft-expect N`")
            }
            NoQuorum { .. } => (StatusCode::SERVICE_UNAVAILABLE, ""),
            TwoGroups { .. } => {
                (StatusCode::CONFLICT, " with `dunlin raft keep` on one of its replicas")
            }
            _ => (StatusCode::CONFLICT, ""),
        };
        Self::new(status, format!("{error}{cure}"))
    }
}

/// Rewraps axum's own refusals, which are plain text or empty.
pub(super) async fn as_json(response: Response) -> Response {
    let (status, kind) = (response.status(), response.headers().get(header::CONTENT_TYPE));
    if status.is_success() || kind.is_some_and(|kind| kind == "application/json") {
        return response;
    }
    match body::to_bytes(response.into_body(), 4096).await {
        Ok(text) if !text.is_empty() => Refusal::new(status, String::from_utf8_lossy(&text)),
        _ => Refusal::new(status, status),
    }
    .into_response()
}
