//! What a release has sent or stored must be read by every later one.

mod keys;
mod samples;
mod targets;
