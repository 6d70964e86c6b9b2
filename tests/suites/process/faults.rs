//! The machine fails the node: it is killed in the middle of a step, or runs out of room or watches.

use std::{fs, path::Path, process::Command};

use dunlin_tests::{
    folder,
    harness::{Machine, Running, eventually},
};
use serde_json::{Value, json};

use crate::{arg, cluster, index::wait_for_list, netns::doctor::diagnosis, raft, swarm};

/// `dunlin up` as the last arguments of another program, which then becomes it.
fn up_within(machine: &Machine, program: &[&str]) -> Command {
    let up = machine.command(&["up"]);
    let mut command = Command::new(program[0]);
    command.args(&program[1..]).arg(up.get_program()).args(up.get_args());
    up.get_envs().for_each(|(name, _)| _ = command.env_remove(name));
    command
}

/// A node that gets SIGKILL as a thread makes this system call for the `nth` time. Only the library
/// renames and deletes relative to an open folder.
fn doomed(machine: &Machine, call: &str, nth: usize) -> Running {
    let trace = format!("trace={call}");
    let inject = format!("inject={call}:signal=KILL:when={nth}");
    let strace = ["strace", "-D", "-f", "-o", "/dev/null", "-e", &trace, "-e", &inject];
    let mut node = Running::spawn(up_within(machine, &strace), &[]).unwrap();
    eventually(|| if node.has_ended()? { Ok(()) } else { machine.run(&["status"]).map(drop) })
        .unwrap();
    node
}

/// All in the library but receipts, and what is staged for a download.
fn content(machine: &Machine) -> Value {
    let mut files = folder::texts(&machine.item("")).unwrap();
    files.retain(|path, _| !path.contains("/.dunlin/") && !path.contains("/.download/"));
    json!(files)
}

/// Kills `command` at each rename and each deletion in turn, and then its recovery. The library must
/// end as `machine` has it now, or as the command leaves it when nothing goes wrong.
fn kill_at_every_step(machine: &mut Machine, command: &[&str]) -> Value {
    let copy = |from: &Path, to: &Path| {
        fs::remove_dir_all(to).ok();
        assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
    };
    let library = machine.path("data/library");
    let saved = machine.path("saved");
    let old = content(machine);
    copy(&library, &saved);
    machine.run(command).unwrap();
    let new = content(machine);
    let mut kills = [0, 0];
    for call in ["/^renameat", "unlinkat"] {
        for nth in 1.. {
            drop(machine.take_node());
            copy(&saved, &library);
            let node = doomed(machine, call, nth);
            let has_passed = machine.run(command).is_ok();
            drop(node);
            drop(doomed(machine, "/^renameat,unlinkat", 1 + nth % 3));
            machine.up(&[]).unwrap();
            machine.wait_for(&["library"], |library| library["scanning"] == 0).unwrap();

            let end = content(machine);
            assert!(end == new || end == old && !has_passed, "{call} {nth}: {end:#}");
            if has_passed {
                break;
            }
            kills[usize::from(end == new)] += 1;
            assert!(nth < 100, "it never passes");
        }
    }
    assert!(kills[0] > 0 && kills[1] > 0, "kills that ended old and new: {kills:?}");
    new
}

fn share(machine: &Machine, version: &str) {
    folder::write(&machine.path("x"), &[("d/game", version.as_bytes())]).unwrap();
    machine.run(&["share", arg(&machine.path("x")), "--version", version]).unwrap();
}

#[test]
#[ignore = "needs strace and namespaces"]
fn a_download_that_is_killed_ends_wholly_old_or_wholly_new() {
    let [a, mut b] = cluster();
    share(&a, "1");
    b.run(&["get", "x"]).unwrap();
    folder::write(&b.item("x"), &[("local/save", b"mine")]).unwrap();
    share(&a, "2");
    let hash = a.json(&["ls"]).unwrap()[0]["manifest_hash"].take();
    let new = kill_at_every_step(&mut b, &["get", "x", "--manifest", hash.as_str().unwrap()]);
    assert_eq!(new, json!({"x/d/game": "2", "x/local/save": "mine", "x/version.ini": "2\n"}));
}

#[test]
#[ignore = "needs strace and namespaces"]
fn an_install_update_uninstall_or_removal_that_is_killed_ends_wholly_old_or_wholly_new() {
    let [mut a] = cluster();
    share(&a, "1");
    assert_eq!(kill_at_every_step(&mut a, &["install", "x"])["x/local/d/game"], "1");

    folder::write(&a.item("x"), &[("local/d/save", b"mine")]).unwrap();
    share(&a, "2");
    let new = kill_at_every_step(&mut a, &["install", "x"]);
    assert_eq!([&new["x/local/d/game"], &new["x/local/d/save"]], ["2", "mine"]);

    let new = kill_at_every_step(&mut a, &["uninstall", "x", "--force"]);
    assert_eq!(new, json!({"x/d/game": "2", "x/version.ini": "2\n"}));
    assert_eq!(kill_at_every_step(&mut a, &["rm", "x", "--force"]), json!({}));
}

/// Restarts the node in namespaces of its own, after a line of shell has set those up.
fn confine(machine: &mut Machine, set_up: &str) {
    machine.down().unwrap();
    let script = format!("{set_up} && exec \"$@\"");
    let program = ["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "sh"];
    machine.up_with(up_within(machine, &program)).unwrap();
}

#[test]
#[ignore = "needs strace and namespaces"]
fn with_too_few_watches_there_is_a_warning_and_changes_are_still_found() {
    let [mut a, b] = cluster();
    folder::write(&a.item("x"), &[("a/b/c/d/e/file", b""), ("version.ini", b"1")]).unwrap();
    confine(&mut a, "echo 3 >/proc/sys/user/max_inotify_watches");
    a.node().unwrap().wait_for_log("fs.inotify.max_user_watches").unwrap();
    crate::assert_says(&diagnosis(&a, "watches"), "max_user_watches");
    wait_for_list(&b, &[["x", "1"]]);
    a.wait_for(&["library"], |library| library["scanning"] == 0).unwrap();

    fs::write(a.item("x/a/b/c/d/e/file"), "more").unwrap();
    b.wait_for(&["ls"], |rows| rows[0]["size"] == 5).unwrap();
}

/// Moves the library to a disk of this size. Returns its path from outside.
fn on_small_disk(machine: &mut Machine, size: &str) -> std::path::PathBuf {
    let library = machine.path("data/library");
    confine(machine, &format!("mount -t tmpfs -o size={size} tmpfs '{}'", arg(&library)));
    format!("/proc/{}/root{}", machine.node().unwrap().id(), arg(&library)).into()
}

#[test]
#[ignore = "needs strace and namespaces"]
fn on_a_full_disk_an_update_keeps_the_old_install_and_room_can_be_made() {
    let [mut a] = cluster();
    let library = on_small_disk(&mut a, "1m");
    share(&a, "1");
    a.run(&["install", "x"]).unwrap();
    folder::write(&library, &[("x/local/save", b"mine"), ("x/large", &[1; 600 << 10])]).unwrap();
    crate::assert_says(&a.refused(&["install", "x"], 1).unwrap(), "No space left");
    let installed = folder::texts(&library.join("x/local")).unwrap();
    assert_eq!(json!(installed), json!({"d/game": "1", "save": "mine"}));

    for command in ["uninstall", "rm"] {
        fs::write(library.join("ballast"), vec![1; 1 << 20]).unwrap_err();
        a.run(&[command, "x", "--force"]).unwrap();
    }
    assert!(!library.join("x").exists());
}

#[test]
#[ignore = "needs strace and namespaces"]
fn a_download_that_fills_the_disk_says_so_and_resumes_once_there_is_room() {
    let [mut a, mut b] = cluster();
    swarm::restart(&mut a, &["--upload-limit", "500K"]);
    swarm::offer(&a);
    let library = on_small_disk(&mut b, "12m");
    crate::assert_says(&diagnosis(&b, "disk"), "the disk of the library has only");
    let get = swarm::get_until(&b, &[], "bytes_done", 1000);
    fs::write(library.join("ballast"), vec![1; 12 << 20]).unwrap_err();
    crate::assert_says(&get.finish().unwrap().refused(1).unwrap(), "No space left");

    fs::remove_file(library.join("ballast")).unwrap();
    swarm::restart(&mut a, &["--upload-limit", "0"]);
    let got = b.json(&["get", "x"]).unwrap();
    assert!(got["bytes_fetched"].as_u64() < got["bytes_total"].as_u64(), "{got}");
    folder::compare(&a.item("x"), &library.join("x"), &[]).unwrap();
}

/// The follower syncs the write, and is no majority of two.
#[test]
#[ignore = "needs strace and namespaces"]
fn a_write_that_the_leader_has_sent_and_cannot_sync_is_not_acknowledged() {
    let mut machines =
        Machine::cluster_with(crate::DUNLIN, &["a", "b"], &["--raft-expect", "2"]).unwrap();
    for machine in &mut machines {
        machine.down().unwrap();
        let broken = machine.path("broken");
        let strace = ["strace", "-D", "-f", "--seccomp-bpf", "-o", "/dev/null", "-P", arg(&broken)];
        let fault = ["-e", "trace=fdatasync", "-e", "inject=fdatasync:error=EIO"];
        machine.up_with(up_within(machine, &[&strace[..], &fault].concat())).unwrap();
    }
    raft::put(&machines[0], "k", "kept");
    raft::leader_first(&mut machines);
    let store = fs::read_dir(machines[0].path("data/raft")).unwrap().next().unwrap().unwrap();
    // A link in its place leads a new start to the same file.
    fs::rename(store.path(), machines[0].path("broken")).unwrap();
    std::os::unix::fs::symlink(machines[0].path("broken"), store.path()).unwrap();
    crate::assert_says(&machines[0].refused(&["kv", "put", "k", "lost"], 1).unwrap(), "no quorum");
    machines[0].node().unwrap().wait_for_log("Raft has stopped").unwrap();
}
