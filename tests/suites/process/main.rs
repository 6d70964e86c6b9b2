//! Real `dunlin` processes, over real QUIC on loopback, with real files.
#![cfg(unix)]

mod bridge;
mod catalog;
mod control;
mod delivery;
#[cfg(target_os = "linux")]
mod faults;
mod files;
mod floods;
mod index;
mod installs;
mod lifecycle;
#[cfg(target_os = "linux")]
mod limits;
mod messages;
#[cfg(target_os = "linux")]
mod netns;
mod peers;
mod program_folder;
mod raft;
mod refusals;
mod released;
mod rogue;
mod settings;
mod swarm;
mod tools;
mod transfers;
mod updates;

use dunlin_tests::harness::Machine;

const DUNLIN: &str = env!("CARGO_BIN_EXE_dunlin-under-test");

fn machine() -> Machine {
    Machine::new(DUNLIN).unwrap()
}

fn cluster<const N: usize>() -> [Machine; N] {
    Machine::cluster(DUNLIN, &["a", "b", "c", "d"][..N]).unwrap().try_into().unwrap()
}

#[track_caller]
fn assert_says(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "no {wanted:?} in {text:?}");
}

/// A path as an argument.
fn arg(path: &std::path::Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn the_demo_copies_this_package() {
    let mut demo = std::process::Command::new(env!("CARGO_BIN_EXE_demo"));
    demo.args([DUNLIN, env!("CARGO_MANIFEST_DIR")]);
    let output = dunlin_tests::harness::Running::spawn(demo, &[]).unwrap().finish().unwrap();
    assert_says(&output.ok().unwrap(), "both copies are identical");
}

#[test]
fn the_demo_names_a_link_that_it_leaves_out() {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("../elsewhere", folder.path().join("outward")).unwrap();
    let mut demo = std::process::Command::new(env!("CARGO_BIN_EXE_demo"));
    demo.args([DUNLIN, arg(folder.path())]);
    let output = dunlin_tests::harness::Running::spawn(demo, &[]).unwrap().finish().unwrap();
    assert_says(&output.ok().unwrap(), "left out: outward is a link that leaves the item");
}

/// `cargo xtask compat` runs this scenario on two builds. Here it is kept in working order.
#[test]
fn the_upgrade_scenario_passes_with_one_build_on_both_sides() {
    let mut compat = std::process::Command::new(env!("CARGO_BIN_EXE_compat"));
    compat.args([DUNLIN, DUNLIN]);
    let output = dunlin_tests::harness::Running::spawn(compat, &[]).unwrap().finish().unwrap();
    assert_says(&output.ok().unwrap(), "cyd is upgraded");
}

#[test]
fn the_example_on_membership_alone_joins_a_node() {
    let [a] = cluster();
    let mut example = std::process::Command::new(env!("CARGO_BIN_EXE_members-example"));
    example.arg(a.run(&["invite"]).unwrap().trim());
    let example = dunlin_tests::harness::Running::spawn(example, &[]).unwrap();
    let listed = format!("{:.10} alive", a.id().unwrap());
    dunlin_tests::harness::wait_until(|| Ok(example.output()?.contains(&listed))).unwrap();
    a.wait_for_members(2).unwrap();
}
