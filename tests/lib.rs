//! What the tests that span crates are built on: a simulator, and a harness for real processes.

#[path = "harness/folder.rs"]
pub mod folder;
#[path = "harness/mod.rs"]
pub mod process;
#[path = "simulator/mod.rs"]
pub mod sim;
#[path = "peers/stock.rs"]
pub mod stock;
