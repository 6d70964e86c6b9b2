//! How to open a data folder.

#[cfg(feature = "raft")]
use std::num::NonZeroU8;

use crate::{Config, identity::ClusterSecret};

/// What [`Node::open`](crate::Node::open) is to do with a data folder. A plain [`Config`] converts
/// into the options that resume the folder's cluster, or found one.
///
/// ```no_run
/// use dunlin::{Config, Node, OpenError, OpenOptions, transport::Invite};
///
/// async fn join(invite: &Invite) -> Result<Node, OpenError> {
///     let options = OpenOptions::new(Config::default()).secret(invite.secret().clone());
///     let node = Node::open("data", options).await?;
///     node.membership().join(invite.members().to_vec());
///     Ok(node)
/// }
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct OpenOptions {
    pub(crate) config: Config,
    pub(crate) secret: Option<ClusterSecret>,
    #[cfg(feature = "raft")]
    pub(crate) raft_expect: Option<NonZeroU8>,
    #[cfg(feature = "raft")]
    pub(crate) follows_catalog: bool,
}

impl OpenOptions {
    /// Runs the node with these settings.
    pub fn new(config: Config) -> Self {
        Self { config, ..Self::default() }
    }

    /// Enters the cluster of this secret, and stays in it at later starts. If the folder was in
    /// another cluster, that one's secret and peers are kept for a return.
    pub fn secret(mut self, secret: ClusterSecret) -> Self {
        self.secret = Some(secret);
        self
    }

    /// Keeps a copy of the Raft store in the data folder, as one of `expect` founders or else as a
    /// learner. This replaces any [`replica`](crate::raft::Config::replica) in the settings.
    #[cfg(feature = "raft")]
    pub fn raft_replica(mut self, expect: NonZeroU8) -> Self {
        self.raft_expect = Some(expect);
        self
    }

    /// Has only the items in [the cluster's catalog](crate::catalog) count in the library, in place
    /// of any catalog in the settings. The folder keeps the last catalog that the node saw, which
    /// holds while the store has no quorum. Until the node has seen one, no item counts.
    #[cfg(feature = "raft")]
    pub fn follow_catalog(mut self) -> Self {
        self.follows_catalog = true;
        self
    }
}

impl From<Config> for OpenOptions {
    fn from(config: Config) -> Self {
        Self::new(config)
    }
}
