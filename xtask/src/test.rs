//! Runs every test that this machine can, and says how to enable the others.
//!
//! A test that needs more than the toolchain is marked `#[ignore = "needs …"]`, and has a name that
//! one of [`NEEDS`] matches.

use std::{
    env,
    ffi::OsString,
    path::Path,
    process::{self, Command},
};

use anyhow::{Result, ensure};

use crate::{cargo, shell};

/// Something besides the toolchain that some tests need.
struct Need {
    /// A part of the name of each test that needs it.
    tests: &'static str,
    /// What is needed, in words for the user.
    what: &'static str,
    /// The command that provides it.
    enable: &'static str,
    is_met: fn() -> bool,
}

const NEEDS: [Need; 5] = [
    Need {
        tests: "netns::",
        what: "network namespaces with real peers in them, which take Linux and root",
        enable: "sudo apt-get install iproute2 nftables libfaketime python3-libtorrent python3-zeroconf && sudo -E env PATH=\"$PATH:/usr/sbin\" cargo xtask test",
        is_met: has_namespaces,
    },
    Need {
        tests: "netns::page::",
        what: "Chromium",
        enable: "sudo apt-get install chromium chromium-driver",
        is_met: || shell::succeeds(Command::new("chromedriver").arg("--version")),
    },
    Need {
        tests: "promtool",
        what: "Prometheus's checker",
        enable: "sudo apt-get install prometheus",
        is_met: || shell::succeeds(Command::new("promtool").arg("--version")),
    },
    Need {
        tests: "faults::",
        what: "strace and user namespaces, which take Linux",
        enable: "sudo apt-get install strace",
        is_met: can_inject_faults,
    },
    Need {
        tests: "docs_of_the_toolchain",
        what: "the toolchain's documentation",
        enable: "rustup component add rust-docs",
        is_met: has_docs,
    },
];

pub(crate) fn run(filter: Option<&OsString>) -> Result<()> {
    let unmet: Vec<&Need> = NEEDS.iter().filter(|need| !(need.is_met)()).collect();

    let mut test = cargo::command("test --workspace --locked --no-fail-fast -- --include-ignored");
    for need in &unmet {
        test.args(["--skip", need.tests]);
    }
    let result = shell::run(test.args(filter));

    // The list comes last, also after a failure, so that it does not scroll out of sight.
    for Need { tests, what, enable, .. } in &unmet {
        println!("skipped: the tests named *{tests}* need {what}\n  to enable them: {enable}");
    }
    result?;

    let is_ci = env::var("CI").is_ok_and(|value| !matches!(&*value, "" | "0" | "false"));
    ensure!(unmet.is_empty() || !is_ci, "in CI, a skipped test is a failure");
    Ok(())
}

fn has_namespaces() -> bool {
    // Being root is not always enough, as in a container, so this makes a namespace to find out.
    let name = format!("dunlin-probe-{}", process::id());
    let netns = |verb| shell::succeeds(Command::new("ip").args(["netns", verb, &name]));

    shell::succeeds(Command::new("/usr/bin/python3").args(["-c", "import libtorrent, zeroconf"]))
        && shell::succeeds(Command::new("dpkg").args(["--status", "libfaketime"]))
        && netns("add")
        && netns("delete")
        && shell::succeeds(Command::new("nft").arg("--version"))
}

fn can_inject_faults() -> bool {
    let args = ["--map-root-user", "--mount", "strace", "-o", "/dev/null", "true"];
    shell::succeeds(Command::new("unshare").args(args))
}

fn has_docs() -> bool {
    let Ok(sysroot) = shell::output(Command::new("rustc").args(["--print", "sysroot"])) else {
        return false;
    };
    Path::new(sysroot.trim()).join("share/doc/rust/html/std").is_dir()
}
