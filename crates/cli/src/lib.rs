//! The `dunlin` command: `up` runs a node, and every other command is a client of its control API.
//!
//! A command is parsed in `args` and carried out in `commands`, which calls a route of `server`
//! through `client`. Both ends take their JSON from `api`. `up` settles the `settings`, starts the
//! node and serves those routes.

mod api;
mod args;
mod client;
mod commands;
mod control_files;
#[doc(hidden)]
pub mod internal;
mod output;
mod parse;
mod reach;
mod server;
mod settings;
mod up;
mod usage;
