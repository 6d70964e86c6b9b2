//! Raft's client sessions: the outcomes of each caller's writes, so that a write that is sent again
//! applies once.
//!
//! The sessions are part of the replicated state, and go into snapshots. So they count uses, and
//! never read a clock: every replica must forget the same session at the same entry.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::command::{Outcome, SessionId, WriteId};

/// Beyond this many sessions, the one that has been unused the longest is forgotten.
const MAX_SESSIONS: usize = 16_384;
/// With this many outcomes in a session, its oldest write counts as given up.
const MAX_OUTCOMES: usize = 65_536;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Sessions {
    sessions: BTreeMap<SessionId, Session>,
    /// The same sessions, by their [`Session::last_use`].
    by_last_use: BTreeMap<u64, SessionId>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Session {
    /// The number of the session's last use, among the uses of all sessions. The first is 1.
    last_use: u64,
    /// The writes with lower numbers have been given up, and their outcomes forgotten.
    floor: u64,
    /// The outcomes, by the numbers of their writes.
    outcomes: BTreeMap<u64, Outcome>,
}

impl Sessions {
    /// Notes a use of the write's session, and returns the write's outcome if that is settled.
    ///
    /// `None` says that the write is new. Apply it, and then [`record`](Self::record) its outcome.
    pub(super) fn check(&mut self, id: WriteId) -> Option<Outcome> {
        let session = self.touch(id.session);
        session.raise_floor(id.floor);
        let outcome = session.settled_outcome(id);

        if self.sessions.len() > MAX_SESSIONS
            && let Some((_, least_recent)) = self.by_last_use.pop_first()
        {
            self.sessions.remove(&least_recent);
        }
        outcome
    }

    /// Remembers the outcome of the new write that has just been checked.
    pub(super) fn record(&mut self, id: WriteId, outcome: Outcome) {
        // The name stays free, so that the user can repeat the write once there is room.
        if id.is_named && outcome == Outcome::Full {
            return;
        }
        if let Some(session) = self.sessions.get_mut(&id.session) {
            session.outcomes.insert(id.number, outcome);
        }
    }

    /// Makes a session the most recently used, and starts it if it is new.
    fn touch(&mut self, id: SessionId) -> &mut Session {
        let this_use = match self.by_last_use.last_key_value() {
            Some((last_use, _)) => last_use + 1,
            None => 1,
        };

        let session = self.sessions.entry(id).or_default();
        self.by_last_use.remove(&session.last_use);
        self.by_last_use.insert(this_use, id);
        session.last_use = this_use;
        session
    }
}

impl Session {
    /// Forgets the outcomes below `floor`, and the oldest one if there is no room for another.
    fn raise_floor(&mut self, floor: u64) {
        // Commands may reach the log out of order, so a lower floor is old news.
        self.floor = self.floor.max(floor);

        if self.outcomes.len() >= MAX_OUTCOMES
            && let Some((oldest, _)) = self.outcomes.first_key_value()
        {
            self.floor = self.floor.max(oldest.saturating_add(1));
        }

        while let Some(oldest) = self.outcomes.first_entry()
            && *oldest.key() < self.floor
        {
            oldest.remove();
        }
    }

    fn settled_outcome(&self, id: WriteId) -> Option<Outcome> {
        if let Some(outcome) = self.outcomes.get(&id.number) {
            Some(*outcome)
        } else if id.number < self.floor {
            // To apply a late copy now could undo a write that the caller has made since.
            Some(Outcome::Forgotten)
        } else if id.is_named && !self.outcomes.is_empty() {
            Some(Outcome::NameTaken)
        } else {
            None
        }
    }
}
