//! Gives each of this node's writes its [`WriteId`]. It is the caller's half of the client sessions
//! that make a write apply once, and `kv::sessions` is the replicas' half.

use std::{
    collections::BTreeSet,
    sync::{Mutex, MutexGuard},
};

use crate::{
    identity::cbor,
    ids::hash64,
    kv::{SessionId, Write, WriteId},
};

/// The session of one [`Raft`](crate::Raft) and its clones.
pub(crate) struct ClientSession {
    id: SessionId,
    numbers: Mutex<Numbers>,
}

#[derive(Default)]
struct Numbers {
    next: u64,
    /// The numbers of the writes that are still waited for.
    pending: BTreeSet<u64>,
}

/// A write that is waited for. Once this is dropped, the replicas may forget the write's outcome.
pub(crate) struct PendingWrite<'a> {
    session: &'a ClientSession,
    pub(crate) id: WriteId,
}

impl ClientSession {
    /// The id is random, because the numbers start from 0 again in each run.
    pub(crate) fn new() -> Self {
        Self { id: rand::random(), numbers: Mutex::default() }
    }

    pub(crate) fn begin_write(&self) -> PendingWrite<'_> {
        let mut numbers = self.numbers();
        let number = numbers.next;
        numbers.next += 1;

        let floor = numbers.pending.first().copied().unwrap_or(number);
        numbers.pending.insert(number);

        let id = WriteId { session: self.id, number, floor, is_named: false };
        PendingWrite { session: self, id }
    }

    fn numbers(&self) -> MutexGuard<'_, Numbers> {
        self.numbers.lock().expect("no holder panics")
    }
}

impl Drop for PendingWrite<'_> {
    fn drop(&mut self) {
        self.session.numbers().pending.remove(&self.id.number);
    }
}

/// The id of a write that the user has named. Every member computes the same one.
pub(crate) fn named(name: &str, write: &Write) -> WriteId {
    // Two encodings of the name give two different hashes, and so a session id of 128 bits.
    let session = (hash64(name.as_bytes()), hash64(&cbor::encode(name)));
    // The number lets the replicas tell a repeat from another write under the same name.
    let number = hash64(&cbor::encode(write));
    WriteId { session, number, floor: 0, is_named: true }
}
