//! Everything that touches the file system. All of it blocks, so it runs off the async threads.

mod cache;
mod chunker;
mod commit;
mod folder;
mod install;
mod intent;
mod journal;
mod receipt;
mod record;
mod remove;
mod scan;
mod stage;
#[cfg(test)]
mod tests;
mod tree;
mod unpack;
mod walk;

pub(crate) use self::{
    cache::Cache,
    commit::commit,
    folder::Folder,
    install::{install, uninstall},
    intent::recover,
    receipt::{Origin, Receipt},
    remove::{discard_download, remove, sweep},
    scan::Scan,
    stage::Stage,
    tree::Tree,
    walk::{Stamp, Walk},
};
use crate::error::Result;

/// Runs `work` on a thread that may block. It goes on to its end if the future is dropped.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => Err(crate::Error::Stopped),
    }
}
