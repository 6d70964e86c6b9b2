//! Why the rendezvous on the DHT does not start.

use crate::transport::InvalidSetting;

/// A [`Dht`](super::Dht) did not start.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Strangers who chose the same passphrase would be one cluster with this node. See
    /// [`is_guessable`](crate::identity::ClusterSecret::is_guessable).
    #[error("the passphrase is too easy to guess for the public DHT")]
    GuessableSecret,
    /// A field of the [`Config`](super::Config) cannot work.
    #[error(transparent)]
    Setting(#[from] InvalidSetting),
}
