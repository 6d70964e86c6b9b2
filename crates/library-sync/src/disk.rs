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

use self::record::Versioned;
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
use crate::{error::Result, identity::internal::format::Format, manifest::Entry};

/// What this layer reads from the disk.
pub const FORMATS: &[Format] = &[
    Format::stored::<Receipt>("receipt"),
    Format::stored::<intent::Intent>("intent"),
    Format::stored::<stage::Plan>("plan"),
    Format::cbor::<Versioned<Vec<Entry>>>("content"),
    Format::cbor::<Versioned<install::Inventory>>("inventory"),
    Format::cbor::<Versioned<journal::List>>("journal"),
    Format::cbor::<cache::Head>("index-head"),
    Format::cbor::<cache::Body>("index-body"),
];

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
