//! What the tests that span crates are built on: a simulator, and a harness for real processes.

pub mod folder;
pub mod process;
pub mod sim;
pub mod stock;
