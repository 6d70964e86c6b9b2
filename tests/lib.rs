//! What the tests that span crates are built on: a simulator, and a harness for real processes.
//!
//! - [`simulator`] runs the state machines of many nodes on virtual time.
//! - [`harness`] runs real processes, and [`folder`] makes and compares their files.
//! - [`stock`] is a peer on iroh-gossip alone, in `peers/`.
//!
//! The tests themselves are in `suites/`. `docs/testing.md` describes every folder.

#[path = "harness/folder.rs"]
pub mod folder;
pub mod harness;
pub mod simulator;
#[path = "peers/stock.rs"]
pub mod stock;
