//! Items for the layers above, the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

pub use crate::{
    check_settings, events::new_events, formats::FORMATS, outside_services::ServicesExt,
    start::invalid_setting,
};

/// The rules that [`check_settings`] applies.
pub mod rules {
    pub use crate::rules::*;
}
