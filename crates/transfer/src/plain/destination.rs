//! The folder that a fetch ends in, and the staging folder beside it. All of it blocks.
//!
//! The content is staged beside the destination, so that one rename puts all of it in place. The
//! destination therefore never holds a part of it.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    io,
    path::{self, Path, PathBuf},
    sync::Arc,
};

use tokio_util::sync::CancellationToken;

use crate::{
    disk::{DiskError, FileIdentity, Folder},
    error::Error,
    hash::{Digest, ManifestHash},
    manifest::{AnyPath, CheckedManifest, ChunkIndex, Manifest},
    scan::{Scan, Walk},
    stage::{Stage, TREE, load_manifest},
};

#[derive(Debug)]
pub(super) struct Destination {
    parent: Folder,
    name: OsString,
    /// The name of the staging folder. It is the same at each try, so that a later one resumes.
    staging_name: String,
}

/// A stage, and the lock that keeps a second fetch to the same destination out of it. On a file
/// system that cannot lock folders, there is no lock.
pub(super) struct ClaimedStage {
    pub(super) stage: Arc<Stage>,
    pub(super) missing: Vec<ChunkIndex>,
    pub(super) claim: Arc<Option<File>>,
}

impl Destination {
    /// Makes the folders that lead to `path`, and checks that nothing is in the way there.
    pub(super) fn prepare(path: &Path) -> Result<Self, Error> {
        let path = path::absolute(path).map_err(|cause| DiskError::io("use", path, cause))?;
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(Error::InTheWay { path });
        };
        fs::create_dir_all(parent).map_err(|cause| DiskError::io("create", parent, cause))?;

        // A hash of the name fits any file system, however long the name is.
        let staging_name = format!(".dunlin-fetch-{}", Digest::of(name.as_encoded_bytes()).short());
        let destination = Self { parent: Folder::open(parent)?, name: name.into(), staging_name };
        destination.check_is_free()?;
        destination.check_is_no_mount_point()?;
        Ok(destination)
    }

    pub(super) fn path(&self) -> PathBuf {
        self.parent.path().join(&self.name)
    }

    /// The manifest with this hash, if an earlier try has left it.
    pub(super) fn staged_manifest(&self, hash: ManifestHash) -> Option<Manifest> {
        load_manifest(&self.parent.child(&self.staging_name).ok()?, hash)
    }

    pub(super) fn open_stage(
        &self,
        manifest: Manifest,
        cancel: &CancellationToken,
    ) -> Result<ClaimedStage, Error> {
        let manifest =
            CheckedManifest::new(Arc::new(manifest), &AnyPath).map_err(Error::bad_manifest)?;
        let staging = self.parent.create_child(&self.staging_name)?;
        let claim = staging.claim()?;
        // Content that goes to a private folder must not be open to others on its way there.
        if let Some(empty) = self.parent.child_if_any(&self.name)? {
            staging.copy_access_from(&empty);
        }
        let (stage, missing) = Stage::open(&self.parent, &self.staging_name, manifest, cancel)
            .map_err(Error::of_stage)?;
        Ok(ClaimedStage { stage: Arc::new(stage), missing, claim: Arc::new(claim) })
    }

    /// Moves the content of a full stage into place, durably.
    pub(super) fn commit(&self, stage: &Stage) -> Result<(), Error> {
        stage.sync()?;
        // Somebody may have put files there while the chunks were fetched.
        self.check_is_free()?;
        if let Some(empty) = self.parent.child_if_any(&self.name)? {
            stage.tree().copy_access_from(&empty);
            drop(empty);
            self.parent.remove_empty(&self.name)?;
        }
        self.parent.child(&self.staging_name)?.rename(TREE, &self.parent, &self.name)?;
        self.parent.sync()?;

        // The user has the content, so what fails from here on is no failure of the fetch.
        if let Err(error) = self.parent.remove(&self.staging_name) {
            tracing::warn!("a staging folder is left behind: {}", Error::from(error));
        }
        Ok(())
    }

    /// The scan of the content that was committed. None of its files is read again.
    pub(super) fn scan(&self, written: &Arc<Manifest>) -> Result<Scan, Error> {
        // The content is in place, so it is too late to cancel.
        let never = CancellationToken::new();
        let folder = self.parent.child(&self.name)?;
        let walk = Walk::deep(&folder, &AnyPath, |_| (), &never)?;
        Ok(Scan::of_written(&folder, walk, written, None, &never)?)
    }

    /// A mount point cannot be replaced, and that should not show only after the whole download.
    fn check_is_no_mount_point(&self) -> Result<(), Error> {
        let identity = |name: &OsStr| {
            let metadata = self.parent.metadata(name).ok()??;
            FileIdentity::of(&metadata)
        };
        if let Some(parent) = identity(OsStr::new("."))
            && let Some(destination) = identity(&self.name)
            && !parent.is_on_device_of(destination)
        {
            let cause = io::Error::other("it is a mount point; name a new folder inside it");
            return Err(DiskError::io("fetch to", self.path(), cause).into());
        }
        Ok(())
    }

    fn check_is_free(&self) -> Result<(), Error> {
        let is_free = match self.parent.child_if_any(&self.name)? {
            Some(folder) => folder.names()?.is_empty(),
            None => !self.parent.contains(&self.name)?,
        };
        if is_free { Ok(()) } else { Err(Error::InTheWay { path: self.path() }) }
    }
}
