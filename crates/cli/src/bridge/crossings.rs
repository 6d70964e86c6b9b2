//! What has crossed a bridge lately. Nothing crosses twice, which is what rules out loops.
//!
//! Messages pass as they are, and a swarm names no author, so only their bytes tell them apart.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

/// As long as iroh-gossip itself takes equal bytes for a repeat.
const MEMORY: Duration = Duration::from_secs(90);
/// At the limit, the oldest is forgotten.
const MAX_CROSSINGS: usize = 1 << 19;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    ToSwarm,
    ToCluster,
}

type Fingerprint = [u8; 16];

#[derive(Debug, Default)]
pub(super) struct Crossings {
    directions: HashMap<Fingerprint, Direction>,
    expiries: VecDeque<(Fingerprint, Instant)>,
}

impl Crossings {
    /// Lets `payload` cross, or else says in which direction it did before.
    pub(super) fn cross(
        &mut self,
        payload: &[u8],
        direction: Direction,
        now: Instant,
    ) -> Result<(), Direction> {
        while let Some(&(oldest, expiry)) = self.expiries.front()
            && (expiry <= now || self.expiries.len() >= MAX_CROSSINGS)
        {
            self.expiries.pop_front();
            self.directions.remove(&oldest);
        }
        let hash = blake3::hash(payload);
        let fingerprint = std::array::from_fn(|index| hash.as_bytes()[index]);
        if let Some(before) = self.directions.get(&fingerprint) {
            return Err(*before);
        }
        self.directions.insert(fingerprint, direction);
        self.expiries.push_back((fingerprint, now + MEMORY));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{Direction::*, *};

    #[test]
    fn equal_bytes_cross_once_in_ninety_seconds() {
        let (mut crossings, now) = (Crossings::default(), Instant::now());
        assert_eq!(crossings.cross(b"hi", ToCluster, now), Ok(()));
        assert_eq!(crossings.cross(b"ho", ToSwarm, now), Ok(()));
        assert_eq!(crossings.cross(b"hi", ToSwarm, now + MEMORY / 2), Err(ToCluster));
        assert_eq!(crossings.cross(b"hi", ToSwarm, now + MEMORY), Ok(()));
    }
}
