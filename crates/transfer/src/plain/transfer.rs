//! The handle that a program holds.

use std::{
    path::{self, Path},
    sync::Arc,
    time::Duration,
};

use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    destination::{ClaimedStage, Destination},
    offers::Offers,
    requests::{Fetch, Fetched, Offered},
};
use crate::{
    config::Config,
    disk::{DiskError, Folder, blocking},
    error::Error,
    hash::ManifestHash,
    manifest::AnyPath,
    membership::Membership,
    net::{Content, DownloadError, Engine, EngineServices, KnownHolder},
    proto::Patience,
    scan::Scan,
    transport::StartError,
};

const REQUEST_SERVICE: &str = "dunlin/transfer/1";
const SWARM_SERVICE: &str = "dunlin/transfer-swarm/1";

/// Offers folders to the other members, and fetches theirs. Clones are cheap, and dropping the last
/// stops it.
///
/// It carries files with their executable bit, folders, and links that stay inside the folder. It
/// does not carry owners, times or other permissions.
#[derive(Debug, Clone)]
pub struct Transfer {
    engine: Engine,
    offers: Arc<Offers>,
    request_timeout: Duration,
    stop: CancellationToken,
    _stop_on_drop: Arc<DropGuard>,
}

impl Transfer {
    /// Starts with nothing on offer. It must be called within a tokio runtime.
    pub fn spawn(membership: &Membership, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let services =
            EngineServices::register(membership.transport(), REQUEST_SERVICE, SWARM_SERVICE)?;
        let offers = Arc::new(Offers::default());
        let stop = CancellationToken::new();
        Ok(Self {
            engine: Engine::spawn(membership, services, offers.clone(), &config, &stop),
            offers,
            request_timeout: config.request_timeout,
            _stop_on_drop: Arc::new(stop.clone().drop_guard()),
            stop,
        })
    }

    /// Hashes the folder at `path`, and serves it from there to any member that knows the hash.
    /// Nothing is written to the folder.
    ///
    /// A file that changes afterwards is no longer served. Offer the folder again to serve its new
    /// content in the place of the old.
    pub async fn offer(&self, path: impl AsRef<Path>) -> Result<Offered, Error> {
        let path = path.as_ref();
        let path = path::absolute(path).map_err(|cause| DiskError::io("use", path, cause))?;
        let folder = path.clone();
        let scan = self
            .on_disk(move |cancel| Ok(Scan::fresh(&Folder::open(&folder)?, &AnyPath, cancel)?))
            .await?;

        let offered = Offered {
            manifest_hash: scan.manifest.hash(),
            size: scan.manifest.size(),
            skipped: scan.skipped.clone(),
        };
        self.offers.insert(path, scan);
        Ok(offered)
    }

    /// Stops serving content that was offered or fetched, and returns whether it was served. Its
    /// folder stays as it is.
    pub fn withdraw(&self, manifest_hash: ManifestHash) -> bool {
        self.offers.remove(manifest_hash)
    }

    /// Fetches content into a folder, verifies every chunk, and then serves it from there.
    ///
    /// The folder gets all of the content at once, or nothing. Until then the chunks are kept in a
    /// hidden folder beside it, `.dunlin-fetch-…`. If this fails or its future is dropped, that
    /// folder stays, and the next fetch to the same place goes on from it.
    pub async fn fetch(&self, request: Fetch) -> Result<Fetched, Error> {
        let Fetch { manifest_hash, holders, to, wait } = request;
        let explain = |error| match error {
            DownloadError::NoSource(gave_up) => {
                Error::NoSource { manifest_hash, waited: wait, detail: gave_up.detail() }
            }
            DownloadError::AlreadyRunning => Error::AlreadyFetching { manifest_hash },
            DownloadError::Disk(error) => error.into(),
        };

        let prepare = move |_: &CancellationToken| {
            let destination = Destination::prepare(&to)?;
            let staged_manifest = destination.staged_manifest(manifest_hash);
            Ok((Arc::new(destination), staged_manifest))
        };
        let (destination, staged_manifest) = self.on_disk(prepare).await?;

        // Each holder says what it really has when it grants a seat.
        let holders = holders.into_iter().map(|addr| KnownHolder { addr, is_complete: true });
        let content = Content { label: String::new(), hash: manifest_hash };
        let patience = Patience::new(wait, self.request_timeout);
        let download = self.engine.download(content, 0, patience, holders.collect());
        let download = download.await.map_err(explain)?;

        let manifest = match staged_manifest {
            Some(manifest) => manifest,
            None => match download.manifest().await {
                Ok(manifest) => manifest,
                // The hash may simply be wrong, and there is no size to tell of yet.
                Err(DownloadError::NoSource(gave_up)) => {
                    let detail = format!("none sent a manifest with that hash; {}", gave_up.cause);
                    return Err(Error::NoSource { manifest_hash, waited: wait, detail });
                }
                Err(error) => return Err(explain(error)),
            },
        };
        let bytes_total = manifest.size();
        let target = destination.clone();
        let ClaimedStage { stage, missing, claim } =
            self.on_disk(move |cancel| target.open_stage(manifest, cancel)).await?;

        let sources = download.chunks(stage.clone(), missing, claim.clone());
        let sources = sources.await.map_err(explain)?;

        let offers = self.offers.clone();
        let commit = move |_: &CancellationToken| {
            let _held_while_moving = claim;
            destination.commit(&stage)?;
            match destination.scan(stage.manifest()) {
                Ok(scan) => offers.insert(destination.path(), scan),
                Err(error) => tracing::warn!("what was fetched is not served: {error}"),
            }
            Ok(())
        };
        self.on_disk(commit).await?;

        let bytes_fetched = sources.iter().map(|source| source.bytes).sum();
        Ok(Fetched { bytes_total, bytes_fetched, sources })
    }

    /// Stops serving and ends the fetches under way, for every clone.
    pub fn shutdown(&self) {
        self.stop.cancel();
    }

    /// Runs `work` on a thread that may block. Its token is cancelled when the caller gives up.
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&CancellationToken) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if self.stop.is_cancelled() {
            return Err(Error::Stopped);
        }
        let cancel = self.stop.child_token();
        let _cancel_on_drop = cancel.clone().drop_guard();
        blocking(move || work(&cancel)).await
    }
}
