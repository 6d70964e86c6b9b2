//! Runs the program in `tests/downstream`, which asserts its own results and has its own deadline.

use std::process::Command;

#[test]
fn the_downstream_program_of_the_first_release_passes() {
    let output = Command::new(env!("CARGO_BIN_EXE_downstream")).output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);

    assert!(output.status.success(), "{}\n{stdout}\n{stderr}", output.status);
    assert_eq!(stdout.lines().last(), Some("ok"));
}
