//! The calling side, which every node has. It finds the replicas, and sends requests to them.

pub(crate) mod caller;
pub(crate) mod keep;
pub(crate) mod peers;
pub(crate) mod watch;
pub(crate) mod write_ids;
