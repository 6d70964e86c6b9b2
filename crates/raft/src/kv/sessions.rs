//! What each caller's writes came to, so that one that is sent again applies once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Outcome;

/// Past this, the caller that has been silent the longest is forgotten.
const MAX_SESSIONS: usize = 16_384;
/// Past this, a caller's oldest write counts as given up.
const MAX_OUTCOMES: usize = 65_536;

/// Names one write of one caller.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) session: (u64, u64),
    pub(crate) number: u64,
    /// The caller no longer waits for any write before this one.
    pub(crate) floor: u64,
    /// Whether the session is a name that a caller chose, and the number a hash of its one write.
    pub(crate) is_named: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Session {
    last_use: u64,
    floor: u64,
    outcomes: BTreeMap<u64, Outcome>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Sessions {
    sessions: BTreeMap<(u64, u64), Session>,
    by_last_use: BTreeMap<u64, (u64, u64)>,
}

impl Sessions {
    /// Does the `work`, unless this ticket has been seen.
    pub(super) fn once(&mut self, ticket: Ticket, work: impl FnOnce() -> Outcome) -> Outcome {
        let now = self.by_last_use.keys().next_back().map_or(1, |last| last + 1);
        let session = self.sessions.entry(ticket.session).or_default();
        self.by_last_use.remove(&std::mem::replace(&mut session.last_use, now));
        self.by_last_use.insert(now, ticket.session);

        let oldest =
            session.outcomes.keys().next().filter(|_| session.outcomes.len() >= MAX_OUTCOMES);
        session.floor =
            session.floor.max(ticket.floor).max(oldest.map_or(0, |at| at.saturating_add(1)));
        session.outcomes.extract_if(..session.floor, |_, _| true).for_each(drop);
        let outcome = match session.outcomes.get(&ticket.number) {
            Some(outcome) => *outcome,
            None if ticket.number < session.floor => Outcome::Forgotten,
            None if ticket.is_named && !session.outcomes.is_empty() => Outcome::NameTaken,
            None => match work() {
                // It may be repeated once there is room.
                Outcome::Full if ticket.is_named => Outcome::Full,
                outcome => *session.outcomes.entry(ticket.number).or_insert(outcome),
            },
        };
        if self.sessions.len() > MAX_SESSIONS {
            self.by_last_use.pop_first().map(|(_, session)| self.sessions.remove(&session));
        }
        outcome
    }
}
