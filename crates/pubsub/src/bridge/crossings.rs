//! What has crossed a bridge lately. Nothing crosses twice, which rules out loops.
//!
//! Messages pass as they are, and a swarm names no author, so only their bytes tell them apart.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

/// How long a crossing is remembered. iroh-gossip takes equal bytes for a repeat for just as long.
const MEMORY: Duration = Duration::from_secs(90);
/// How many crossings are remembered. At the limit, the oldest is forgotten.
const MAX_CROSSINGS: usize = 1 << 19;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    ToSwarm,
    ToCluster,
}

/// Whether a payload may cross.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Crossing {
    /// It may, since these bytes have not crossed lately.
    First,
    /// It may not, since equal bytes have crossed in this direction.
    Repeat(Direction),
}

/// The start of a payload's hash.
type Fingerprint = [u8; 16];

#[derive(Debug, Default)]
pub(super) struct Crossings {
    directions: HashMap<Fingerprint, Direction>,
    /// The keys of `directions` with the times at which they are forgotten, the oldest first.
    expiries: VecDeque<(Fingerprint, Instant)>,
}

impl Crossings {
    /// Judges `payload`, and remembers it if it may cross.
    pub(super) fn cross(&mut self, payload: &[u8], direction: Direction, now: Instant) -> Crossing {
        while let Some(&(oldest, expiry)) = self.expiries.front()
            && (expiry <= now || self.expiries.len() >= MAX_CROSSINGS)
        {
            self.expiries.pop_front();
            self.directions.remove(&oldest);
        }

        let hash = blake3::hash(payload);
        let fingerprint = std::array::from_fn(|index| hash.as_bytes()[index]);
        if let Some(earlier) = self.directions.get(&fingerprint) {
            return Crossing::Repeat(*earlier);
        }

        self.directions.insert(fingerprint, direction);
        self.expiries.push_back((fingerprint, now + MEMORY));
        Crossing::First
    }
}

#[cfg(test)]
mod tests {
    use super::{Crossing::*, Direction::*, *};

    #[test]
    fn equal_bytes_cross_once_in_ninety_seconds() {
        let mut crossings = Crossings::default();
        let now = Instant::now();
        assert_eq!(crossings.cross(b"hi", ToCluster, now), First);
        assert_eq!(crossings.cross(b"ho", ToSwarm, now), First);
        assert_eq!(crossings.cross(b"hi", ToSwarm, now + MEMORY / 2), Repeat(ToCluster));
        assert_eq!(crossings.cross(b"hi", ToSwarm, now + MEMORY), First);
    }
}
