//! The `dunlin` command: `up` runs a node, and every other command is a client of its control API.

mod api;
mod args;
mod bridge;
mod catalog;
mod client;
mod commands;
mod data_dir;
#[doc(hidden)]
pub mod internal;
mod output;
mod server;
mod up;

/// The command was called wrongly, in a way that the argument parser cannot see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);
