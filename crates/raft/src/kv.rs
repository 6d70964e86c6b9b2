//! The key-value store, which is the state machine that Raft replicates.
//!
//! [`State`] is pure, and holds the keys and the client sessions. [`StateMachine`] wraps it for
//! openraft, and adds the snapshots and the history for watchers.

mod command;
mod history;
mod sessions;
mod snapshot_buffer;
mod state;
mod state_machine;
mod type_config;

pub use self::{command::Write, history::Change};
pub(crate) use self::{
    command::{Command, Outcome, SessionId, WriteId, check_key},
    history::ChangePage,
    state::{Page, State},
    state_machine::StateMachine,
    type_config::TypeConfig,
};
