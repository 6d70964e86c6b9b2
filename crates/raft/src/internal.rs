//! Items for the golden tests and the fuzzer.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

use crate::{
    identity::internal::format::Format,
    kv::{State, TypeConfig},
    network::{RaftAnswer, RaftCall},
    rpc::Frame,
    wire::{Answer, KV_SERVICE, RAFT_SERVICE, Request},
};

/// Every format that this layer reads from peers.
pub const FORMATS: &[Format] = &[
    Format::cbor::<Frame<Request, Answer>>(KV_SERVICE),
    Format::cbor::<Frame<RaftCall<TypeConfig>, RaftAnswer<TypeConfig>>>(RAFT_SERVICE),
    Format::cbor::<State>("snapshot"),
];
