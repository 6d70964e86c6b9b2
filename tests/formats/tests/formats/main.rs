//! What a release has sent or stored must be read by every later one.

mod fuzz;
mod keys;
mod samples;
