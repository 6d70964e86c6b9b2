//! The samples in `golden/`, and the crates' readers of them.

use dunlin::{
    discovery,
    identity::{ClusterSecret, NodeKey, internal::format::Format},
    library, membership, pubsub, raft, transfer, transport,
};

/// An invite through node 2.
pub const TICKET: &str = include_str!("../golden/ticket.txt");

/// What nodes send each other.
pub fn wire_formats() -> impl Iterator<Item = Format> {
    let layers = [
        transport::internal::FORMATS,
        membership::internal::proto::FORMATS,
        pubsub::internal::proto::FORMATS,
        discovery::internal::proto::FORMATS,
        discovery::internal::dht::FORMATS,
        library::internal::FORMATS,
        raft::internal::FORMATS,
    ];
    layers.into_iter().flatten().copied()
}

/// The files whose readers are private to their crates.
pub fn stored_formats() -> impl Iterator<Item = Format> {
    let layers = [
        transfer::internal::stage::STORED_FORMATS,
        library::internal::STORED_FORMATS,
        dunlin::internal::FORMATS,
        dunlin_cli::internal::FORMATS,
    ];
    layers.into_iter().flatten().copied()
}

/// The samples of the format or the file with this name.
pub fn samples(name: &str) -> Vec<Vec<u8>> {
    lines().filter(|(format, _)| *format == name).map(|(_, bytes)| bytes).collect()
}

/// Every sample, with its name.
pub fn lines() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let files = [include_str!("../golden/wire.txt"), include_str!("../golden/stored.txt")];
    let mut samples = Vec::new();
    for line in files.into_iter().flat_map(str::lines) {
        if !line.starts_with('#')
            && let Some((name, sample)) = line.split_once(' ')
        {
            // A binary sample is in hex, and one of text stands as it is.
            let hex = data_encoding::HEXLOWER.decode(sample.as_bytes());
            samples.push((name, hex.unwrap_or_else(|_| sample.into())));
        }
    }
    samples.into_iter()
}

/// The secret of the samples' cluster.
pub fn secret() -> ClusterSecret {
    ClusterSecret::from_bytes([7; 32])
}

/// The key of one of its nodes.
pub fn key(node: u8) -> NodeKey {
    NodeKey::from_bytes(&[node; 32])
}
