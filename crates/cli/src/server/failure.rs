//! Every failure of the control API is a status and a [`Failure`]. This file says which.

use axum::{
    Json, body,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use dunlin::{
    ShareError,
    identity::store::StoreError,
    library,
    pubsub::{CheckedPublishError, PublishError, ReservedTopic, bridge},
    raft,
};

use crate::api::Failure;

/// The longest text of axum's that is passed on to the caller.
const MAX_REJECTION: usize = 4096;

/// What a route answers: JSON, or a failure.
pub(super) type Answer<T> = Result<Json<T>, ApiError>;

#[derive(Debug)]
pub(super) struct ApiError {
    status: StatusCode,
    failure: Failure,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, failure: Failure { error: error.to_string(), needs: None } }
    }

    /// Names the field of the request that would get past this failure.
    fn needs(mut self, field: &str) -> Self {
        self.failure.needs = Some(field.to_owned());
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(self.failure)).into_response()
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error)
    }
}

impl From<ReservedTopic> for ApiError {
    fn from(error: ReservedTopic) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }
}

impl From<PublishError> for ApiError {
    fn from(error: PublishError) -> Self {
        match error {
            PublishError::TooLarge { .. } => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            _ => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

impl From<CheckedPublishError> for ApiError {
    fn from(error: CheckedPublishError) -> Self {
        match error {
            CheckedPublishError::Failed(error) => error.into(),
            _ => Self::new(StatusCode::BAD_REQUEST, error),
        }
    }
}

impl From<bridge::StartError> for ApiError {
    fn from(error: bridge::StartError) -> Self {
        match error {
            bridge::StartError::Reserved(_) | bridge::StartError::MessageSize { .. } => {
                Self::new(StatusCode::BAD_REQUEST, error)
            }
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error),
        }
    }
}

impl From<ShareError> for ApiError {
    fn from(error: ShareError) -> Self {
        match error {
            ShareError::Library(error) => error.into(),
            _ => Self::new(StatusCode::BAD_REQUEST, error),
        }
    }
}

impl From<library::Error> for ApiError {
    fn from(error: library::Error) -> Self {
        use library::Error::*;

        let with = |status| Self::new(status, &error);
        match &error {
            OwnWork { .. } | OwnFiles { .. } => with(StatusCode::CONFLICT).needs("force"),
            Ambiguous { .. } => with(StatusCode::CONFLICT).needs("manifest"),
            TooLarge { .. } => with(StatusCode::UNPROCESSABLE_ENTITY).needs("unlimited"),
            NeedsId { .. } => with(StatusCode::BAD_REQUEST).needs("id"),
            InTheWay { .. }
            | InUse { .. }
            | Unremovable { .. }
            | Busy { .. }
            | Cancelled { .. } => with(StatusCode::CONFLICT),
            NotInCatalog { .. } | Pinned { .. } => {
                let cure = "change the catalog, or do without it by `dunlin up --catalog none`";
                Self::new(StatusCode::FORBIDDEN, format!("{error}; {cure}"))
            }
            BadArchive { .. } => with(StatusCode::UNPROCESSABLE_ENTITY),
            Unshareable { .. } => with(StatusCode::BAD_REQUEST),
            NoSource { .. } | NotDownloaded { .. } => with(StatusCode::NOT_FOUND),
            BadManifest { .. } => with(StatusCode::BAD_GATEWAY),
            NoSpace { .. } => with(StatusCode::INSUFFICIENT_STORAGE),
            Stopped => with(StatusCode::SERVICE_UNAVAILABLE),
            _ => with(StatusCode::INTERNAL_SERVER_ERROR),
        }
    }
}

impl From<raft::Error> for ApiError {
    fn from(error: raft::Error) -> Self {
        use raft::Error::*;

        match error {
            KeySize { len: 0, .. } => Self::new(StatusCode::BAD_REQUEST, error),
            KeySize { .. } | ValueSize { .. } => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            Full => Self::new(StatusCode::INSUFFICIENT_STORAGE, error),
            NoReplica => Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                format!("{error}; start some with `dunlin up --raft-expect N`"),
            ),
            NoQuorum { .. } => Self::new(StatusCode::SERVICE_UNAVAILABLE, error),
            TwoGroups { .. } => Self::new(
                StatusCode::CONFLICT,
                format!("{error} with `dunlin raft keep` on one of its replicas"),
            ),
            _ => Self::new(StatusCode::CONFLICT, error),
        }
    }
}

impl From<raft::CheckedWriteError> for ApiError {
    fn from(error: raft::CheckedWriteError) -> Self {
        match error {
            raft::CheckedWriteError::Failed(error) => failed_write(error),
            _ => Self::new(StatusCode::BAD_REQUEST, error),
        }
    }
}

/// The failure of a write to the Raft store. Unlike a read, a write that found no quorum in time may
/// be in the leader's log, and be committed later.
pub(super) fn failed_write(error: raft::Error) -> ApiError {
    match error {
        raft::Error::NoQuorum { .. } => ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{error}; the write may still take effect"),
        ),
        _ => error.into(),
    }
}

/// Turns axum's own rejections, which are plain text or empty, into a [`Failure`].
pub(super) async fn as_json(response: Response) -> Response {
    let status = response.status();
    let content_type = response.headers().get(header::CONTENT_TYPE);
    if status.is_success() || content_type.is_some_and(|kind| kind == "application/json") {
        return response;
    }

    let error = match body::to_bytes(response.into_body(), MAX_REJECTION).await {
        Ok(text) if !text.is_empty() => ApiError::new(status, String::from_utf8_lossy(&text)),
        _ => ApiError::new(status, status),
    };
    error.into_response()
}
