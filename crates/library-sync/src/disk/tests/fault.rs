//! Makes one change to the file system fail, for the thread that asks for it.

use std::{cell::Cell, io};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// No change succeeds from then on, so the disk stays as a dead process would leave it.
    Crash,
    /// The later ones succeed, so the transaction gets to clean up.
    Error,
}

thread_local! {
    /// The fault, the number of the step that it strikes, and how many steps have begun.
    static PLAN: Cell<Option<(Fault, usize, usize)>> = const { Cell::new(None) };
}

pub(in crate::disk) fn step() -> io::Result<()> {
    let Some((fault, at, count)) = PLAN.get() else { return Ok(()) };
    PLAN.set(Some((fault, at, count + 1)));
    let strikes = count == at || count > at && fault == Fault::Crash;
    if strikes { Err(io::Error::other("an injected fault")) } else { Ok(()) }
}

impl Fault {
    /// Runs `work`, and also returns whether it came as far as the step `at`.
    pub(super) fn at<T>(self, at: usize, work: impl FnOnce() -> T) -> (T, bool) {
        PLAN.set(Some((self, at, 0)));
        (work(), PLAN.take().is_some_and(|(.., count)| count > at))
    }
}
