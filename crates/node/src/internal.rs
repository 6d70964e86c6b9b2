//! Items for the `dunlin` command and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.
//!
//! The command takes the steps of [`Node::open`](crate::Node::open) one at a time, because it
//! settles its own settings between them. [`DataDir`] lists those steps.

#[cfg(feature = "raft")]
pub use crate::catalog::entries::key as catalog_key;
use crate::identity::internal::format::Format;
pub use crate::{
    builder::bind,
    claim::{CONTROL_FILE, Claim, make_folder},
    data_dir::{DataDir, LIBRARY_DIR, cluster_tag, make_library},
    plan::Plan,
    state::{STATE_FILE, Section, State},
};

/// The files of the data folder that only this crate reads.
pub const FORMATS: &[Format] = &[
    Format::stored::<crate::data_dir::SecretFile>("secret"),
    #[cfg(feature = "raft")]
    Format::stored::<crate::catalog::follower::CatalogFile>("catalog"),
];
