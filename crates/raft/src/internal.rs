//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

pub use crate::wire::FORMATS;
