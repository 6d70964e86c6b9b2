//! All that can be asked of a library, as data: for a front end that queues commands or gets them
//! from elsewhere.

use std::path::PathBuf;

use serde::Serialize;

use crate::{
    error::Error,
    item::ItemId,
    library::Library,
    operations::{
        Cancel, Cancelled, Fetched, Get, Install, Installed, Remove, Removed, Share, Shared,
        Uninstall, Uninstalled, Verified,
    },
    status::Status,
};

/// A command for [`Library::run`].
#[derive(Debug, Clone)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each is the method of `Library` of that name")]
pub enum PeerCommand {
    Share(Share),
    Get(Get),
    Install(Install),
    Uninstall(Uninstall),
    Remove(Remove),
    Verify(ItemId),
    Cancel(Cancel),
    Switch(PathBuf),
}

/// What a [`PeerCommand`] came to. It is serialized as what it holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
#[allow(missing_docs, reason = "there is one for each command")]
pub enum Outcome {
    Shared(Shared),
    Fetched(Fetched),
    Installed(Installed),
    Uninstalled(Uninstalled),
    Removed(Removed),
    Verified(Verified),
    Cancelled(Cancelled),
    Switched(Status),
}

impl Library {
    /// Carries out a command. Its progress shows in the [events](Self::events).
    pub async fn run(&self, command: PeerCommand) -> Result<Outcome, Error> {
        Ok(match command {
            PeerCommand::Share(request) => Outcome::Shared(self.share(request).await?),
            PeerCommand::Get(request) => Outcome::Fetched(self.get(request).await?),
            PeerCommand::Install(request) => Outcome::Installed(self.install(request).await?),
            PeerCommand::Uninstall(request) => Outcome::Uninstalled(self.uninstall(request).await?),
            PeerCommand::Remove(request) => Outcome::Removed(self.remove(request).await?),
            PeerCommand::Verify(id) => Outcome::Verified(self.verify(id).await?),
            PeerCommand::Cancel(request) => Outcome::Cancelled(self.cancel(request).await?),
            PeerCommand::Switch(root) => Outcome::Switched(self.switch(root).await?),
        })
    }
}
