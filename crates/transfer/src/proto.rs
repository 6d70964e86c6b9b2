//! The swarm of one content as a pure state machine, which the driver and the simulator both run.
//!
//! [`Swarm`] has the algorithm and the contract. Its parts are these:
//!
//! | part | side | decides |
//! |---|---|---|
//! | `seats` | holder | who is told of this node's chunks, and which stripe each begins with |
//! | `download` | downloader | the phase, when to save progress, and when to give up |
//! | `manifest_search` | downloader | whom to ask for the manifest |
//! | `scheduler` | downloader | which requests are under way, and what follows when one ends |
//! | `partners` | downloader | which holders to work with |
//! | `picker` | downloader | which chunks to ask a partner for |
//! | `meter` | downloader | how far and how fast the download has come |

mod download;
#[cfg(test)]
mod download_tests;
mod io;
mod manifest_search;
mod message;
mod meter;
mod partners;
mod picker;
mod scheduler;
mod seats;
mod swarm;
#[cfg(test)]
mod swarm_tests;

pub(crate) use self::io::{MAX_BATCH_BYTES, MAX_BATCH_CHUNKS};
pub use self::{
    download::{Download, GaveUp, Patience},
    io::{Action, ChunkRequest, Holder, RequestId},
    message::Message,
    meter::{Progress, Source},
    swarm::Swarm,
};
