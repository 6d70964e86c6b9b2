//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

pub use crate::{group::Group, handle::DiscoveryExt};

/// The state machine of the rendezvous through the DHT.
#[cfg(feature = "dht")]
pub mod dht {
    pub use crate::dht::rendezvous::*;
}

/// The state machine of the announcer.
pub mod proto {
    pub use crate::announcer::*;
}
