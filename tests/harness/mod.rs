//! The harness, which runs real `dunlin` processes.
//!
//! A [`Machine`] is a data folder with its node, and a [`Running`] is any child process. A [`Lab`]
//! puts machines on a network of their own, where links can be cut and slowed. Whatever is dropped
//! is killed and its folders are deleted, so a test that fails leaves nothing behind.

mod api;
#[cfg(unix)]
mod browser;
mod lab;
mod machine;
mod running;
mod usage;
mod wait;

#[cfg(unix)]
pub use self::browser::Browser;
pub use self::{
    api::Api,
    lab::{Host, Lab},
    machine::Machine,
    running::{Finished, Running},
    usage::{children_cpu_seconds, memory_of},
    wait::{PATIENCE, eventually, wait_until},
};
