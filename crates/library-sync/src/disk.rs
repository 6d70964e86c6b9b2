//! Everything that touches the file system. All of it blocks, so it runs off the async threads.

mod chunker;
mod commit;
mod folder;
mod scan;
mod stage;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use self::{
    commit::{Origin, Receipt, commit, recover},
    folder::Folder,
    scan::{Scan, Stamp},
    stage::Stage,
    tree::Tree,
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
