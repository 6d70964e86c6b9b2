//! What the tests that span crates are built on: a simulator, and a harness for real processes.
//!
//! - [`sim`] is the simulator, in `simulator/`.
//! - [`process`] and [`folder`] are the harness, in `harness/`.
//! - [`stock`] is a peer on iroh-gossip alone, in `peers/`.
//!
//! The tests themselves are in `suites/`. `docs/testing.md` describes every folder.

#[path = "harness/folder.rs"]
pub mod folder;
#[path = "harness/mod.rs"]
pub mod process;
#[path = "simulator/mod.rs"]
pub mod sim;
#[path = "peers/stock.rs"]
pub mod stock;
