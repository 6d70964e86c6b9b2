//! The keys and their values. It is pure, and equal commands give equal states.

use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Change, Command, MAX_STORE, Write, page_filler, sessions::Sessions, size_of};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Done,
    /// Its condition did not hold.
    NotDone,
    Full,
    /// Its name is that of another write.
    NameTaken,
    /// Its caller has given it up, so it is not done now, and may have been before.
    Forgotten,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Page {
    pub(crate) entries: Vec<(String, Bytes)>,
    pub(crate) has_more: bool,
}

/// It is also the format of a snapshot.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct State {
    values: BTreeMap<String, Bytes>,
    sessions: Sessions,
    /// They are kept apart, so that a flood of names pushes out no session.
    names: Sessions,
    pub(crate) revision: u64,
    pub(crate) bytes: usize,
}

impl State {
    pub(super) fn apply(
        &mut self,
        Command { ticket, write }: Command,
        mut note: impl FnMut(Change),
    ) -> Outcome {
        let sessions = if ticket.is_named { &mut self.names } else { &mut self.sessions };
        sessions.once(ticket, || {
            let (key, value) = match write {
                Write::Put { key, value } => (key, Some(value)),
                Write::Delete { key } if self.values.contains_key(&key) => (key, None),
                Write::Swap { key, old, new } if self.values.get(&key) == old.as_ref() => {
                    (key, new)
                }
                _ => return Outcome::NotDone,
            };
            let size = |value: Option<&Bytes>| value.map_or(0, |_| size_of(&key, value));
            let bytes = self.bytes - size(self.values.get(&key)) + size(value.as_ref());
            if bytes > MAX_STORE {
                return Outcome::Full;
            }
            match &value {
                Some(value) => self.values.insert(key.clone(), value.clone()),
                None => self.values.remove(&key),
            };
            (self.bytes, self.revision) = (bytes, self.revision + 1);
            note(Change { revision: self.revision, key, value });
            Outcome::Done
        })
    }

    pub(crate) fn get(&self, key: &str) -> Option<Bytes> {
        self.values.get(key).cloned()
    }

    /// The keys under `prefix` that come `after` one.
    pub(crate) fn page(&self, prefix: &str, after: Option<&str>) -> Page {
        let from = self.values.range::<str, _>((
            after.map_or(Bound::Included(prefix), Bound::Excluded),
            Bound::Unbounded,
        ));
        let (mut all, mut fits) =
            (from.take_while(|(key, _)| key.starts_with(prefix)).peekable(), page_filler());
        let page =
            std::iter::from_fn(|| all.next_if(|(key, value)| fits(size_of(key, Some(value)))));
        let entries = page.map(|(key, value)| (key.clone(), value.clone())).collect();
        Page { entries, has_more: all.peek().is_some() }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

    use super::*;
    use crate::{MAX_VALUE, identity::cbor, kv::Ticket};

    fn apply(state: &mut State, (number, floor): (u64, u64), write: Write) -> Outcome {
        state.apply(
            Command { ticket: Ticket { session: (1, 1), number, floor, is_named: false }, write },
            drop,
        )
    }

    fn put(key: impl ToString, value: &Bytes) -> Write {
        Write::Put { key: key.to_string(), value: value.clone() }
    }

    #[test]
    fn a_write_that_its_caller_gave_up_does_not_undo_a_later_one() {
        let mut state = State::default();
        apply(&mut state, (1, 1), put("k", &"new".into()));
        assert_eq!(apply(&mut state, (0, 0), put("k", &"old".into())), Outcome::Forgotten);
        assert_eq!(state.get("k").unwrap(), "new");
    }

    #[test]
    fn a_full_store_takes_deletes_and_is_listed_in_pages() {
        let (mut state, value) = (State::default(), Bytes::from(vec![0; MAX_VALUE]));
        let full = (0..).find(|n| apply(&mut state, (*n, *n), put(n, &value)) == Outcome::Full);
        assert_eq!(full, Some(511));
        assert_eq!(apply(&mut state, (512, 512), Write::Delete { key: "0".into() }), Outcome::Done);
        assert_eq!(apply(&mut state, (513, 513), put("x", &value)), Outcome::Done);
        let pages = [None, Some("51"), Some("510")].map(|after| state.page("51", after));
        assert_eq!(
            pages.map(|page| (page.entries.len(), page.has_more)),
            [(1, true), (1, false), (0, false)]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn repeats_and_snapshots_change_nothing(steps in vec((0..3u8, 0..3u8, any::<Index>()), 1..30)) {
            let value = |n: u8| (n > 0).then(|| Bytes::from(vec![n]));
            let swap = |at: usize| Write::Swap { key: "k".into(), old: value(steps[at].0), new: value(steps[at].1) };
            let (mut state, mut model, mut outcomes) = (State::default(), None, Vec::new());
            for (at, (old, new, repeat)) in steps.iter().enumerate() {
                outcomes.push(apply(&mut state, (at as u64, 0), swap(at)));
                prop_assert_eq!(outcomes[at] == Outcome::Done, model == value(*old));
                model = if model == value(*old) { value(*new) } else { model };
                state = cbor::decode(&cbor::encode(&state)).unwrap();
                let again = repeat.index(at + 1);
                prop_assert_eq!(apply(&mut state, (again as u64, 0), swap(again)), outcomes[again]);
                prop_assert_eq!(&state.get("k"), &model);
            }
        }
    }
}
