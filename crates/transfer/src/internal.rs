//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

/// Access to the file system that never follows a link.
pub mod disk {
    pub use crate::disk::*;
}

/// Hashes.
pub mod hash {
    pub use crate::hash::{Digest, FieldHasher};
}

/// Manifests, and the rules that they must pass.
pub mod manifest {
    pub use crate::manifest::*;
}

/// The tasks that serve and download.
pub mod net {
    pub use crate::net::*;
}

/// The state machine of a swarm.
pub mod proto {
    pub use crate::proto::*;
}

/// From a folder to a manifest.
pub mod scan {
    pub use crate::scan::{Scan, Walk};
}

/// From a manifest to a folder.
pub mod stage {
    pub use crate::stage::*;
}
