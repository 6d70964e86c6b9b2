//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

pub use crate::{
    allowance::{Allowance, Excess},
    handle::MembershipExt,
};

/// The state machine of the overlay and the member list.
pub mod proto {
    pub use crate::proto::*;
}
