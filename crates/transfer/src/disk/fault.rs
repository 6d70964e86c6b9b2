//! Makes one change to the file system fail, so that a test can stop a transaction at each step.
//!
//! A fault strikes only the thread that asked for it, so tests can run side by side.

use std::{cell::Cell, io};

/// What goes wrong at a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// No change succeeds from then on, so the disk stays as a dead process would leave it.
    Crash,
    /// The later changes succeed, so the transaction gets to clean up.
    Error,
}

#[derive(Clone, Copy)]
struct Injection {
    fault: Fault,
    /// The number of the step that fails.
    at_step: usize,
    steps_begun: usize,
}

thread_local! {
    static INJECTION: Cell<Option<Injection>> = const { Cell::new(None) };
}

/// Counts one change to the file system, and fails if the fault strikes it.
pub(super) fn step() -> io::Result<()> {
    let Some(injection) = INJECTION.get() else { return Ok(()) };
    let step = injection.steps_begun;
    INJECTION.set(Some(Injection { steps_begun: step + 1, ..injection }));

    let strikes = match injection.fault {
        Fault::Crash => step >= injection.at_step,
        Fault::Error => step == injection.at_step,
    };
    if strikes {
        return Err(io::Error::other("an injected fault"));
    }
    Ok(())
}

impl Fault {
    /// Runs `work` with this fault at the given step. It also returns whether the work came as far
    /// as that step.
    pub fn at<T>(self, at_step: usize, work: impl FnOnce() -> T) -> (T, bool) {
        INJECTION.set(Some(Injection { fault: self, at_step, steps_begun: 0 }));
        let result = work();
        let has_struck = INJECTION.take().is_some_and(|injection| injection.steps_begun > at_step);
        (result, has_struck)
    }
}
