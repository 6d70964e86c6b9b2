//! Follows the changes under a prefix.

use std::{collections::VecDeque, fmt};

use crate::{
    Change, Error,
    call::Caller,
    handle::unexpected,
    serve::WATCH_TIME,
    wire::{Answer, Position, Request},
};

/// What a [`Watch`] yields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// The next change.
    Changed(Change),
    /// Some changes are no longer kept. List the keys afresh.
    Lagged,
}

/// Every change under a prefix, once and in order, also across a change of leader.
pub struct Watch {
    caller: Caller,
    prefix: String,
    position: Position,
    ready: VecDeque<Change>,
}

impl Watch {
    pub(crate) async fn start(caller: Caller, prefix: String) -> Result<Self, Error> {
        match caller.call(Request::Watch { prefix: prefix.clone(), after: None }).await? {
            Answer::Changes(_, position) => {
                Ok(Self { caller, prefix, position, ready: VecDeque::new() })
            }
            _ => Err(unexpected()),
        }
    }

    /// Waits for the next event. It is safe to cancel, and after an error it goes on where it was.
    pub async fn next(&mut self) -> Result<WatchEvent, Error> {
        loop {
            if let Some(change) = self.ready.pop_front() {
                return Ok(WatchEvent::Changed(change));
            }
            let request =
                Request::Watch { prefix: self.prefix.clone(), after: Some(self.position) };
            let answer =
                self.caller.call_within(WATCH_TIME + self.caller.shared.config.timeout, request);
            let Answer::Changes(changes, position) = answer.await? else {
                return Err(unexpected());
            };
            self.position = position;
            let Some(changes) = changes else { return Ok(WatchEvent::Lagged) };
            self.ready = changes.into();
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Watch").field(&self.prefix).finish()
    }
}
