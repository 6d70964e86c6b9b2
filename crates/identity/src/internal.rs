//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

pub use crate::envelope::SignedExt;

/// The encodings of private types, for the golden tests and the fuzzer.
pub mod format {
    pub use crate::format::*;
}

/// Keys and hashes as hex digits.
pub mod hex {
    pub use crate::{hex::InvalidHex, hex_codec::*};
}

/// Versioned JSON files that are replaced atomically.
pub mod store {
    pub use crate::json_file::*;
}

/// Text files in UTF-8 or UTF-16.
pub mod text {
    pub use crate::text::*;
}
