//! What the engine asks of the layer that knows where content is kept.

use std::{fmt::Debug, pin::Pin, sync::Arc};

use super::wire::Content;
use crate::{disk::Folder, identity::PeerId, scan::Scan};

/// The work of answering a request that is not about content. It yields the body of the answer.
pub type ProviderAnswer = Pin<Box<dyn Future<Output = Vec<u8>> + Send>>;

/// The complete content that a node serves. The engine itself serves the chunks of unfinished downloads.
pub trait ContentProvider: Debug + Send + Sync + 'static {
    /// Whether all of this content is here and is served. The driver calls it, so it must not block.
    fn serves(&self, content: &Content) -> bool;

    /// The scan of content that is served. It may block.
    fn scan(&self, content: &Content) -> Option<Arc<Scan>>;

    /// The folder that has that content. It may block.
    fn folder(&self, content: &Content) -> Option<Folder>;

    /// The file at `path` is not what the scan says, so a request for its chunks was refused.
    fn report_changed(&self, content: &Content, path: &str);

    /// Whether the chunks that a download of this content has staged may be passed on.
    fn may_relay(&self, _content: &Content) -> bool {
        true
    }

    /// Takes a request that the engine does not know, for a layer that has requests of its own on
    /// the same service. The work begins when the peer's turn has come. With `None`, the peer is
    /// told at once that there is no answer.
    fn other_request(self: Arc<Self>, _from: PeerId, _frame: &[u8]) -> Option<ProviderAnswer> {
        None
    }
}
