//! The guard that keeps a node from sharing its own key and secret.

use std::path::{Path, PathBuf};

use crate::{
    Node,
    blocking::blocking,
    library::{self, Share, Shared},
};

/// [`Node::share`] did not share a folder.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ShareError {
    /// The node was started without a library.
    #[error("this node has no library; give it one in `Config::library_dir`")]
    #[non_exhaustive]
    NoLibrary,
    /// The folder is the node's data folder, or holds it.
    #[error("cannot share {}: the data folder, with this node's key, is inside it", path.display())]
    #[non_exhaustive]
    HoldsDataDir {
        /// The folder that was to be shared.
        path: PathBuf,
    },
    /// The library refused the folder, or failed.
    #[error(transparent)]
    Library(#[from] library::Error),
}

impl Node {
    /// Does what [`Library::share`](library::Library::share) does, but refuses a folder that holds
    /// the node's [data folder](Self::data_dir). Any member could fetch the node's key from such an
    /// item. Use it wherever a user chooses the folder.
    pub async fn share(&self, request: Share) -> Result<Shared, ShareError> {
        let library = self.library().ok_or(ShareError::NoLibrary)?;
        if let Some(data_dir) = self.data_dir() {
            let data_dir = data_dir.to_owned();
            let source = request.path.clone();
            if blocking(move || is_inside(&data_dir, &source)).await {
                return Err(ShareError::HoldsDataDir { path: request.path });
            }
        }
        Ok(library.share(request).await?)
    }
}

/// Whether `inner` is `outer` or lies within it, once links and `..` are resolved.
fn is_inside(inner: &Path, outer: &Path) -> bool {
    match (inner.canonicalize(), outer.canonicalize()) {
        (Ok(inner), Ok(outer)) => inner.starts_with(outer),
        // A folder that cannot be found is left for the library to report.
        _ => false,
    }
}
