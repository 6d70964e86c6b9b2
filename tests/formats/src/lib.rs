//! The golden bytes of every format, and the fuzzer that starts from them.

pub mod fuzz;
pub mod golden;
pub mod tree;
