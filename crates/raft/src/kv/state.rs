//! The keys and their values, as a pure state machine.
//!
//! The only input is [`State::apply`], which takes the commands in the order of the log. Its
//! outputs are the command's [`Outcome`] and, if the command changed a key, a [`Change`]. The other
//! methods only read.
//!
//! # Invariants
//!
//! - Equal commands give equal states, on every replica and in every release.
//! - A command whose id has been seen changes no key, as long as its session is remembered.
//! - The revision rises by one with each change.
//! - The keys and values never count for more than [`MAX_STORE`] bytes.

use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    command::{Command, Outcome, Write, WriteId},
    history::Change,
    sessions::Sessions,
};
use crate::limits::{ByteBudget, MAX_PAGE, MAX_STORE, entry_size};

/// As many entries of a list as fit into an answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Page {
    pub(crate) entries: Vec<(String, Bytes)>,
    pub(crate) has_more: bool,
}

/// The replicated state. Its CBOR encoding is the format of a snapshot.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct State {
    values: BTreeMap<String, Bytes>,
    sessions: Sessions,
    /// The sessions of named writes. Each such write takes a session of its own, so they are kept
    /// apart, where a flood of them cannot push out the session of a caller.
    names: Sessions,
    revision: u64,
    bytes: usize,
}

impl State {
    /// Applies a command, and calls `on_change` if that changes a key.
    pub(super) fn apply(&mut self, command: Command, on_change: impl FnOnce(Change)) -> Outcome {
        let Command { id, write } = command;
        if let Some(outcome) = self.sessions_for(id).check(id) {
            return outcome;
        }

        let outcome = self.execute(write, on_change);
        // A swap that did not match is recorded too. Otherwise a late copy of it could match, after
        // its caller was told that it did not.
        self.sessions_for(id).record(id, outcome);
        outcome
    }

    pub(crate) fn get(&self, key: &str) -> Option<Bytes> {
        self.values.get(key).cloned()
    }

    /// The entries under `prefix`, from the first or from behind the key `after`.
    pub(crate) fn page(&self, prefix: &str, after: Option<&str>) -> Page {
        let start = match after {
            Some(key) => Bound::Excluded(key),
            None => Bound::Included(prefix),
        };

        let mut entries = Vec::new();
        let mut budget = ByteBudget::new(MAX_PAGE);
        for (key, value) in self.values.range::<str, _>((start, Bound::Unbounded)) {
            // The keys are sorted, so none after this one has the prefix either.
            if !key.starts_with(prefix) {
                break;
            }
            if !budget.fits(entry_size(key, value.len())) {
                return Page { entries, has_more: true };
            }
            entries.push((key.clone(), value.clone()));
        }
        Page { entries, has_more: false }
    }

    /// How many changes there have been.
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    /// What all entries count for against [`MAX_STORE`].
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    fn sessions_for(&mut self, id: WriteId) -> &mut Sessions {
        if id.is_named { &mut self.names } else { &mut self.sessions }
    }

    fn execute(&mut self, write: Write, on_change: impl FnOnce(Change)) -> Outcome {
        match write {
            Write::Put { key, value } => self.set(key, Some(value), on_change),
            Write::Delete { key } if self.values.contains_key(&key) => {
                self.set(key, None, on_change)
            }
            Write::Swap { key, old, new } if self.values.get(&key) == old.as_ref() => {
                self.set(key, new, on_change)
            }
            Write::Delete { .. } | Write::Swap { .. } => Outcome::NotDone,
        }
    }

    /// Gives a key a value, or removes it for `None`.
    fn set(
        &mut self,
        key: String,
        value: Option<Bytes>,
        on_change: impl FnOnce(Change),
    ) -> Outcome {
        let size = |value: Option<&Bytes>| match value {
            Some(value) => entry_size(&key, value.len()),
            None => 0,
        };
        // The old value is taken off first, so that a full store still takes a write that shrinks
        // it.
        let bytes = self.bytes - size(self.values.get(&key)) + size(value.as_ref());
        if bytes > MAX_STORE {
            return Outcome::Full;
        }

        match &value {
            Some(value) => self.values.insert(key.clone(), value.clone()),
            None => self.values.remove(&key),
        };
        self.bytes = bytes;
        self.revision += 1;
        on_change(Change { revision: self.revision, key, value });
        Outcome::Done
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

    use super::*;
    use crate::{identity::cbor, limits::MAX_VALUE};

    fn apply(state: &mut State, number: u64, floor: u64, write: Write) -> Outcome {
        let id = WriteId { session: (1, 1), number, floor, is_named: false };
        state.apply(Command { id, write }, drop)
    }

    fn put(key: impl ToString, value: &Bytes) -> Write {
        Write::Put { key: key.to_string(), value: value.clone() }
    }

    /// One of a few values, of which 0 stands for a key that is not there.
    fn small_value(number: u8) -> Option<Bytes> {
        if number == 0 { None } else { Some(Bytes::from(vec![number])) }
    }

    #[test]
    fn a_write_that_its_caller_gave_up_does_not_undo_a_later_one() {
        let mut state = State::default();
        apply(&mut state, 1, 1, put("k", &"new".into()));

        assert_eq!(apply(&mut state, 0, 0, put("k", &"old".into())), Outcome::Forgotten);
        assert_eq!(state.get("k").unwrap(), "new");
    }

    #[test]
    fn a_full_store_takes_deletes_and_is_listed_in_pages() {
        let mut state = State::default();
        let value = Bytes::from(vec![0; MAX_VALUE]);

        let first_refused =
            (0..).find(|&n| apply(&mut state, n, n, put(n, &value)) == Outcome::Full);
        assert_eq!(first_refused, Some(511));
        assert_eq!(apply(&mut state, 512, 512, Write::Delete { key: "0".into() }), Outcome::Done);
        assert_eq!(apply(&mut state, 513, 513, put("x", &value)), Outcome::Done);

        // The keys under this prefix are "51" and "510", and each fills a page.
        let count_and_has_more = |after| {
            let page = state.page("51", after);
            (page.entries.len(), page.has_more)
        };
        assert_eq!(count_and_has_more(None), (1, true));
        assert_eq!(count_and_has_more(Some("51")), (1, false));
        assert_eq!(count_and_has_more(Some("510")), (0, false));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn repeats_and_snapshots_change_nothing(
            steps in vec((0..3u8, 0..3u8, any::<Index>()), 1..30),
        ) {
            let swap = |step: usize| {
                let (old, new, _) = steps[step];
                Write::Swap { key: "k".into(), old: small_value(old), new: small_value(new) }
            };
            let mut state = State::default();
            let mut expected_value = None;
            let mut outcomes = Vec::new();

            for (step, &(old, new, repeat)) in steps.iter().enumerate() {
                let outcome = apply(&mut state, step as u64, 0, swap(step));
                outcomes.push(outcome);
                let should_swap = expected_value == small_value(old);
                prop_assert_eq!(outcome == Outcome::Done, should_swap);
                if should_swap {
                    expected_value = small_value(new);
                }

                // The state goes through a snapshot, and then an earlier write is sent again.
                state = cbor::decode(&cbor::encode(&state)).unwrap();
                let earlier = repeat.index(step + 1);
                let repeated = apply(&mut state, earlier as u64, 0, swap(earlier));
                prop_assert_eq!(repeated, outcomes[earlier]);
                prop_assert_eq!(&state.get("k"), &expected_value);
            }
        }
    }
}
