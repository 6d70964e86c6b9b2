//! The broadcast as a pure state machine, which the driver and the simulator both run.
//!
//! The unit of the broadcast is the *batch*: consecutive messages of one author on one topic, under
//! one signed header. A header without its payloads is a *tip*, which still proves how far the
//! author got. Each run of an author has its own *epoch*, and numbers its messages from 1.
//!
//! [`Protocol`] checks what comes in and hands it to these parts, each of which owns its state:
//!
//! | module | decides |
//! |---|---|
//! | `author` | how this node's own messages are numbered, batched and signed |
//! | `pace` | how long they are held back |
//! | `greeting` | when the node knows enough of its earlier runs to send anything |
//! | `plumtree` | which neighbours get a batch by eager push, and which by lazy push |
//! | `repair` | when a batch that was advertised is asked for, and from whom |
//! | `cache` | which batches and tips are kept for neighbours that lack them |
//! | `order` | when a batch is delivered, and when a gap is reported in its place |
//! | `starvation` | what a node does when its neighbours pass nothing on |

mod author;
mod batch;
mod cache;
mod greeting;
mod header;
mod link;
mod millis;
mod missing;
mod order;
mod output;
mod pace;
mod plumtree;
mod protocol;
mod repair;
mod sequence;
mod starvation;
mod tips;
mod trees;
mod wire;

pub use self::{
    author::Author,
    output::Output,
    protocol::Protocol,
    wire::{FORMATS, Message},
};
pub(crate) use self::{author::EPOCH_SPREAD, wire::SERVICE};
pub use crate::messages::Messages;
