//! The settings of `up`: where they come from, which source wins, and what they mean for the node.
//!
//! [`Given`] reads the flags, the environment and `config.toml`. [`Memory`] adds what the last start
//! left, settles them by the rule in [`precedence`], and remembers the result.

mod cluster;
mod config_file;
mod formats;
mod given;
mod memory;
mod node_options;
mod precedence;
mod values;

pub use self::formats::FORMATS;
pub(crate) use self::{
    cluster::Contacts,
    config_file::TEMPLATE,
    given::Given,
    memory::{Memory, Settled, remember_library},
};
