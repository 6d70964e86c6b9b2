//! The handle by which the layer above steps a download through its phases.

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{
    command::{Command, Commands, DownloadError, KnownHolder, NewDownload, ReplyTo, WriteGuard},
    wire::Content,
};
use crate::{
    disk::DiskError,
    manifest::{ChunkIndex, Manifest},
    proto::{Patience, Progress, Source},
    stage::Stage,
};

/// Always has the latest progress of a download.
pub type ProgressReader = watch::Receiver<Progress>;

/// One download. Dropping the handle ends it, and what is staged stays.
///
/// Call [`manifest`](Self::manifest) unless the manifest is already here, open a stage for it, and
/// call [`chunks`](Self::chunks). Keep the handle until the staged files have been moved to where
/// the provider serves them. Until then, other members get them from the stage.
#[derive(Debug)]
pub struct DownloadHandle {
    content: Content,
    commands: Commands,
    progress: ProgressReader,
    abandoned: CancellationToken,
}

impl DownloadHandle {
    pub(super) async fn start(
        commands: Commands,
        content: Content,
        bytes_total: u64,
        patience: Patience,
        holders: Vec<KnownHolder>,
    ) -> Result<Self, DownloadError> {
        let (progress, reader) = watch::channel(Progress { bytes_total, ..Progress::default() });
        let abandoned = CancellationToken::new();
        let download = NewDownload { patience, holders, progress, abandoned: abandoned.clone() };

        // The handle exists before the download does, so that a caller who gives up here ends it.
        let handle = Self { content, commands, progress: reader, abandoned };
        handle.call(|reply| Command::Start { download, reply }).await?;
        Ok(handle)
    }

    /// Fetches the manifest that has the content's hash. It is not yet checked for what it would
    /// write.
    pub async fn manifest(&self) -> Result<Manifest, DownloadError> {
        self.call(|reply| Command::FetchManifest { reply }).await
    }

    /// Fetches the `missing` chunks into the stage, and returns who sent how much. When it returns
    /// that, nothing writes to the stage any more.
    pub async fn chunks(
        &self,
        stage: Arc<Stage>,
        missing: Vec<ChunkIndex>,
        guard: WriteGuard,
    ) -> Result<Vec<Source>, DownloadError> {
        self.call(|reply| Command::FetchChunks { stage, missing, guard, reply }).await
    }

    /// Replaces the holders that the download may ask.
    pub async fn set_holders(&self, holders: Vec<KnownHolder>) {
        self.commands.send(&self.content, Command::SetHolders(holders)).await;
    }

    /// How the download stands.
    pub fn progress(&self) -> &ProgressReader {
        &self.progress
    }

    async fn call<T>(
        &self,
        command: impl FnOnce(ReplyTo<T>) -> Command,
    ) -> Result<T, DownloadError> {
        let reply = self.commands.call(&self.content, command).await;
        reply.unwrap_or(Err(DiskError::Stopped.into()))
    }
}

impl Drop for DownloadHandle {
    fn drop(&mut self) {
        self.abandoned.cancel();
        self.commands.wake();
    }
}
