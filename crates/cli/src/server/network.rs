//! The node's network settings, which a running node does not tell.

use dunlin::transport::{NetworkMode, Services};

/// How far the node reaches, and whose outside services it uses.
#[derive(Debug, Clone)]
pub(crate) struct Network {
    pub(crate) mode: NetworkMode,
    pub(crate) services: Services,
}
