//! The settings of a node.

use std::path::PathBuf;

use crate::{discovery, library, membership, pubsub, transport};

/// The settings of a [`Node`](crate::Node), and of each of its layers.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Config {
    /// How far it reaches. Default: the LAN.
    pub network: transport::NetworkMode,
    /// The UDP port. Default: 0, for a free one.
    pub port: u16,
    /// What it says about itself.
    pub profile: membership::Profile,
    /// The library's folder. Default: none, for a node without a library.
    pub library_dir: Option<PathBuf>,
    /// What it keeps about its peers, and whom it admits. Give each node its own. Default: one in
    /// memory that admits all.
    pub store: Option<membership::Store>,
    /// The connections.
    pub transport: transport::Config,
    /// The overlay and the member list.
    pub membership: membership::Config,
    /// The broadcast.
    pub pubsub: pubsub::Config,
    /// The announcer.
    pub discovery: discovery::Config,
    /// The library.
    pub library: library::Config,
}
