//! Validators: the application's functions that decide which messages its subscribers get.

use std::{
    collections::HashMap,
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex, MutexGuard},
};

use crate::{Message, Topic, messages::Messages};

/// What a [validator](crate::PubSub::set_validator) says of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The subscribers get it.
    Accept,
    /// The subscribers do not get it.
    Ignore,
    /// The subscribers do not get it, and it counts against its author's score. The members that
    /// relayed it are not blamed.
    Reject,
}

type Validator = Arc<dyn Fn(&Message) -> Verdict + Send + Sync>;

#[derive(Default)]
pub(crate) struct Validators(Mutex<HashMap<Topic, Validator>>);

impl Validators {
    pub(crate) fn set(&self, topic: &Topic, validator: Validator) {
        // The old validator is dropped after the lock, since that runs the application's code.
        let _replaced = self.table().insert(topic.clone(), validator);
    }

    pub(crate) fn remove(&self, topic: &Topic) {
        let _removed = self.table().remove(topic);
    }

    /// Leaves out the messages that are not accepted, and returns how many were rejected.
    pub(crate) fn apply(&self, messages: &mut Messages) -> usize {
        // The validator is cloned out of the table, so that it may call the broadcast while it
        // runs.
        let Some(validator) = self.table().get(&messages.topic).cloned() else { return 0 };

        let mut rejected = 0;
        messages.retain(|message| {
            let outcome = catch_unwind(AssertUnwindSafe(|| validator(message)));
            let verdict = outcome.unwrap_or(Verdict::Ignore);
            if verdict == Verdict::Reject {
                rejected += 1;
            }
            verdict == Verdict::Accept
        });
        rejected
    }

    fn table(&self) -> MutexGuard<'_, HashMap<Topic, Validator>> {
        self.0.lock().expect("no holder panics")
    }
}

impl fmt::Debug for Validators {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.table().keys()).finish()
    }
}
