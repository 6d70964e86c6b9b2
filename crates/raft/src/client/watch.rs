//! Follows the changes under a prefix, by long polling the leader.

use std::{collections::VecDeque, fmt, sync::Arc};

use super::caller::Caller;
use crate::{
    error::Error,
    kv::Change,
    server::LONG_POLL_TIME,
    wire::{Answer, Request, WatchPosition},
};

/// What a [`Watch`] yields.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// The next change.
    Changed(Change),
    /// The watch has missed changes that are no longer kept. List the keys afresh.
    Lagged,
}

/// Every change under a prefix, once and in order, also across a change of leader.
pub struct Watch {
    caller: Arc<Caller>,
    prefix: String,
    /// The leader keeps nothing about a watcher, so any leader can go on from this position.
    position: WatchPosition,
    /// The changes that have arrived, and have not been yielded yet.
    ready: VecDeque<Change>,
}

impl Watch {
    pub(crate) async fn start(caller: Arc<Caller>, prefix: String) -> Result<Self, Error> {
        let request = Request::Watch { prefix: prefix.clone(), after: None };
        let Answer::Changes(_, position) = caller.call(request).await? else {
            return Err(Error::unexpected_answer());
        };
        Ok(Self { caller, prefix, position, ready: VecDeque::new() })
    }

    /// Waits for the next event. It is safe to cancel, and after an error it goes on where it was.
    pub async fn next(&mut self) -> Result<WatchEvent, Error> {
        loop {
            if let Some(change) = self.ready.pop_front() {
                return Ok(WatchEvent::Changed(change));
            }

            let request =
                Request::Watch { prefix: self.prefix.clone(), after: Some(self.position) };
            // A healthy leader may hold the request, and that time must not count against it.
            let timeout = LONG_POLL_TIME + self.caller.timeout();
            let answer = self.caller.call_within(timeout, request).await?;
            let Answer::Changes(changes, position) = answer else {
                return Err(Error::unexpected_answer());
            };

            // There is no await between these two updates, so a cancellation loses no change.
            self.position = position;
            match changes {
                Some(changes) => self.ready = changes.into(),
                None => return Ok(WatchEvent::Lagged),
            }
        }
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Watch").field(&self.prefix).finish()
    }
}
