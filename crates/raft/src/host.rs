//! The task that runs this node's replica. It does the I/O for the
//! [`Host`](crate::proto::host_machine::Host) state machine.

pub(crate) mod driver;
pub(crate) mod file;
pub(crate) mod supervisor;
