//! The pure state machines. They never read a clock, spawn, lock or await.
//!
//! Inputs are the `handle_*` methods, outputs come from the `poll_*` methods, and the time is an
//! argument. Raft itself is not here, since openraft provides it.
//!
//! | machine | decides | is run by |
//! |---|---|---|
//! | [`Founding`](founding::Founding) | which group a replica belongs to | `Host` |
//! | [`Host`](host_machine::Host) | what a replica stores, starts and sends, and when | [`Driver`](crate::host::driver::Driver) |
//! | [`Call`](call::Call) | which replica a request goes to next | [`Caller`](crate::client::caller::Caller) |

pub(crate) mod call;
#[cfg(test)]
mod call_tests;
pub(crate) mod founding;
#[cfg(test)]
mod founding_tests;
pub(crate) mod host_machine;
#[cfg(test)]
mod host_tests;
