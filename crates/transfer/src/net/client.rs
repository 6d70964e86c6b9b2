//! The asking end of a request.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use tokio::time::timeout;

use super::wire::{Content, MAX_MANIFEST, MAX_REQUEST, ManifestBody, Reply, Request};
use crate::{
    disk::{DiskError, blocking},
    identity::cbor,
    manifest::{ChunkIndex, Manifest},
    membership::{Membership, Outcome},
    proto::MAX_BATCH_BYTES,
    transport::{LinkError, PeerAddr, Stream},
};

/// How long a sender has to take the news that its chunks were wrong.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a holder did not supply what it was asked for, as words for the user.
pub(super) type Failure = String;

/// Sends `request` on a new stream, and returns the body of the answer if the peer has one to give.
///
/// The time limit starts here, and not before the stream is opened. Opening it may wait behind this
/// node's other requests, which is no fault of the peer's.
pub async fn exchange(
    mut stream: Stream,
    request: &impl Serialize,
    max_body: usize,
    time_limit: Duration,
) -> Result<Option<Bytes>, LinkError> {
    let exchange = async {
        stream.send(request).await?;
        match stream.recv(MAX_REQUEST).await? {
            Reply { body: true } => Ok(Some(stream.recv_bytes(max_body).await?)),
            Reply { body: false } => Ok(None),
        }
    };
    timeout(time_limit, exchange).await.unwrap_or(Err(LinkError::TimedOut))
}

/// Asks holders for one content.
#[derive(Debug, Clone)]
pub(super) struct Client {
    pub(super) membership: Membership,
    /// The service that takes the requests.
    pub(super) service: &'static str,
    pub(super) request_timeout: Duration,
    pub(super) content: Content,
}

impl Client {
    /// Fetches the manifest, and checks that it has the content's hash.
    pub(super) async fn manifest(&self, holder: &PeerAddr) -> Result<Manifest, Failure> {
        let Content { label, hash } = self.content.clone();
        let body = self.ask(holder, Request::Manifest { label, hash }, MAX_MANIFEST).await?;

        // Decoding and hashing a large manifest takes too long for an async thread.
        let decode = move || {
            let entries = cbor::decode::<ManifestBody>(&body).ok()?.entries.into_owned();
            // The encoded form is freed before the manifest is built, to keep the peak low.
            drop(body);
            Some(Manifest::new(entries))
        };
        match blocking(move || Ok::<_, DiskError>(decode())).await {
            Ok(Some(manifest)) if manifest.hash() == hash => Ok(manifest),
            _ => Err("it sent a wrong manifest".into()),
        }
    }

    /// Fetches the bytes of `chunks`, one after the other. They are not yet verified.
    pub(super) async fn chunks(
        &self,
        holder: &PeerAddr,
        chunks: Vec<ChunkIndex>,
    ) -> Result<Bytes, Failure> {
        let Content { label, hash } = self.content.clone();
        self.ask(holder, Request::Chunks { label, hash, chunks }, MAX_BATCH_BYTES).await
    }

    /// Tells a holder that it sent wrong bytes. Its disk may have changed them without its knowing.
    pub(super) async fn report_wrong(&self, holder: &PeerAddr, chunks: Vec<ChunkIndex>) {
        let Content { label, hash } = self.content.clone();
        let request = Request::Wrong { label, hash, chunks };
        timeout(REPORT_TIMEOUT, self.send(holder, request, MAX_BATCH_BYTES)).await.ok();
    }

    /// Makes a request. If the link fails, that counts against the holder's reliability.
    async fn ask(
        &self,
        holder: &PeerAddr,
        request: Request,
        max_body: usize,
    ) -> Result<Bytes, Failure> {
        match self.send(holder, request, max_body).await {
            Ok(Some(body)) => Ok(body),
            Ok(None) => Err("it no longer has this content".into()),
            Err(error) => {
                let outcome = match error {
                    LinkError::TimedOut => Outcome::Timeout,
                    _ => Outcome::Failure,
                };
                self.membership.registry().report(holder.id(), outcome);
                Err(error.to_string())
            }
        }
    }

    async fn send(
        &self,
        holder: &PeerAddr,
        request: Request,
        max_body: usize,
    ) -> Result<Option<Bytes>, LinkError> {
        let stream = self.membership.transport().open(holder, self.service).await?;
        exchange(stream, &request, max_body, self.request_timeout).await
    }
}
