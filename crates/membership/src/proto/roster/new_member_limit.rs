//! Limits how fast one peer can add new members to the list.
//!
//! Whoever holds the secret can make any number of keys, and each new member costs the check of a
//! signature and an entry. A genuine member that was over the limit comes with a later sync.

use std::{collections::BTreeMap, time::Instant};

use crate::{
    allowance::{Allowance, Excess},
    identity::PeerId,
};

#[derive(Debug)]
pub(super) struct NewMemberLimit {
    burst: u32,
    rate: u32,
    neighbors: BTreeMap<PeerId, Allowance>,
    /// All other peers share one allowance, or each new key would bring an allowance of its own.
    others: Allowance,
}

impl NewMemberLimit {
    /// A limit of `burst` new members at once, and then `rate` a second.
    pub(super) fn new(burst: u32, rate: u32) -> Self {
        Self { burst, rate, neighbors: BTreeMap::new(), others: Allowance::new(burst, rate) }
    }

    pub(super) fn add_neighbor(&mut self, peer: PeerId) {
        self.neighbors.insert(peer, Allowance::new(self.burst, self.rate));
    }

    pub(super) fn remove_neighbor(&mut self, peer: PeerId) {
        self.neighbors.remove(&peer);
    }

    /// Counts one new member that `from` has brought.
    pub(super) fn take(&mut self, from: PeerId, now: Instant) -> Result<(), Excess> {
        self.neighbors.get_mut(&from).unwrap_or(&mut self.others).take(now)
    }
}
