//! The application's say in what its subscribers get.

use std::{
    collections::HashMap,
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex, MutexGuard},
};

use crate::{Message, Topic, event::Messages};

/// What a [validator](crate::PubSub::set_validator) says of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The subscribers get it.
    Accept,
    /// They do not.
    Ignore,
    /// They do not, and it counts against its author's score. Those that relayed it are not blamed.
    Reject,
}

type Validator = Arc<dyn Fn(&Message) -> Verdict + Send + Sync>;

#[derive(Default)]
pub(crate) struct Validators(Mutex<HashMap<Topic, Validator>>);

impl Validators {
    pub(crate) fn set(&self, topic: &Topic, validator: Option<Validator>) {
        let _replaced = match validator {
            Some(validator) => self.table().insert(topic.clone(), validator),
            None => self.table().remove(topic),
        };
    }

    /// Leaves out what is not accepted, and returns how many were rejected. No lock is held while a
    /// validator runs, so it may call the broadcast.
    pub(crate) fn apply(&self, messages: &mut Messages) -> usize {
        let Some(validator) = self.table().get(&messages.topic).cloned() else { return 0 };
        let mut rejected = 0;
        messages.retain(|message| {
            let verdict = catch_unwind(AssertUnwindSafe(|| validator(message))).ok();
            rejected += usize::from(verdict == Some(Verdict::Reject));
            verdict == Some(Verdict::Accept)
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
