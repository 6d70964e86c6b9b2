//! What a library tells its application.

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;
use tokio_util::sync::CancellationToken;

use crate::{
    status::ActiveOperation,
    transport::{self, internal::new_events},
};

/// Something has changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", content = "detail", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// An item here came, went, changed, or was installed or uninstalled. Or the folder was switched.
    LocalLibraryChanged,
    /// What the other members offer has changed.
    PeerLibrariesChanged,
    /// An operation began or ended, and these are under way now.
    ActiveOperationsChanged(Vec<ActiveOperation>),
    /// Why the library's folder cannot be read, or `None` once it can again.
    LibraryProblem(Option<String>),
    /// Events were dropped because they were not read. Read the state anew.
    Lagged,
}

/// The changes in a library.
#[derive(Debug)]
pub struct Events {
    events: transport::Events<Event>,
    stop: CancellationToken,
}

impl Events {
    pub(crate) fn new(receiver: broadcast::Receiver<Event>, stop: CancellationToken) -> Self {
        Self { events: new_events(Some(receiver), Some(Event::Lagged)), stop }
    }

    /// Waits for the next event. There is none once the library has stopped. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Event> {
        self.stop.run_until_cancelled(self.events.next()).await?
    }
}
