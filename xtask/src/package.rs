//! Checks that the crates work as users get them: from their packages, and from a git URL.

use std::{
    env::consts::EXE_SUFFIX,
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Sender},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use crate::{
    cargo::{self, Package, Profile},
    shell,
};

/// How long the example may take to print its next line.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn run() -> Result<()> {
    // Outside the checkout, nothing can lean on a file that the packages lack.
    let outside = tempfile::tempdir()?;
    let outside = outside.path();
    let [demo] = cargo::build(Profile::Dev, ["demo"])?;
    unpack_packages(outside)?;

    let git = format!("file://{}", cargo::root().display());
    let from_package = ["--path", "dunlin-cli"].as_slice();
    let from_git = ["--locked", "--git", &git, "dunlin-cli"];
    for source in [from_package, &from_git] {
        let mut install = cargo_outside("install --debug --force --root .", outside)?;
        shell::run(install.env("CARGO_PROFILE_DEV_DEBUG", "0").args(source))?;

        // Any real folder will do for the demo to copy.
        let mut demo = Command::new(&demo);
        demo.arg(installed(outside, "dunlin")).arg("dunlin-raft");
        shell::run(demo.current_dir(outside))?;
    }

    let example = install_members_example(outside)?;
    check_members_meet(&example).context("the two members did not meet")?;
    println!("a project on dunlin-membership alone lists its members");
    Ok(())
}

/// Packages the crates, and unpacks them where a cargo that runs in `outside` finds them.
fn unpack_packages(outside: &Path) -> Result<()> {
    let packages = cargo::published(cargo::root())?;
    let mut package = cargo::command("package --locked --no-verify --allow-dirty");
    cargo::select(&mut package, &packages);
    shell::run(&mut package)?;

    // The patch stands in for a registry that has the packages.
    let mut config = String::from("profile.dev.debug = false\n[patch.crates-io]\n");
    for Package { name, version, .. } in &packages {
        let archive = cargo::target_dir()?.join(format!("package/{name}-{version}.crate"));
        shell::unpack(&archive, &outside.join(name), 1)?;
        config += &format!("{name}.path = '{name}'\n");
    }
    fs::create_dir(outside.join(".cargo"))?;
    fs::write(outside.join(".cargo/config.toml"), config)?;
    Ok(())
}

/// Builds the `members` example as a new project on `dunlin-membership` alone.
fn install_members_example(outside: &Path) -> Result<PathBuf> {
    let project = outside.join("members");
    shell::run(&mut cargo_outside("new --vcs none members", outside)?)?;

    let mut manifest = fs::read_to_string(project.join("Cargo.toml"))?;
    manifest += "dunlin-membership = '*'\ntokio = { version = '1', features = ['macros', 'rt'] }\n";
    fs::write(project.join("Cargo.toml"), manifest)?;
    fs::copy(outside.join("dunlin-membership/examples/members.rs"), project.join("src/main.rs"))?;

    shell::run(&mut cargo_outside("install --debug --path members --root .", outside)?)?;
    Ok(installed(outside, "members"))
}

/// Runs the example twice, and waits until one of the two lists both as alive.
fn check_members_meet(example: &Path) -> Result<()> {
    let (sender, lines) = mpsc::channel();
    let _founder = Member::start(example, None, sender.clone())?;
    let first_line = lines.recv_timeout(PATIENCE)?;
    let _joiner = Member::start(example, first_line.strip_prefix("ticket: "), sender)?;

    loop {
        let members = lines.recv_timeout(PATIENCE)?;
        if members.matches("alive").count() >= 2 {
            return Ok(());
        }
    }
}

/// A run of the `members` example, which is killed when this is dropped.
struct Member(Child);

impl Member {
    /// Starts the example, and sends each line that it prints to `lines`.
    fn start(example: &Path, ticket: Option<&str>, lines: Sender<String>) -> Result<Self> {
        let mut member = Self(Command::new(example).args(ticket).stdout(Stdio::piped()).spawn()?);
        let output = BufReader::new(member.0.stdout.take().context("no pipe")?);

        // A pipe cannot be read with a deadline, but a channel can.
        thread::spawn(move || {
            for line in output.lines().map_while(Result::ok) {
                if lines.send(line).is_err() {
                    break;
                }
            }
        });
        Ok(member)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Cargo outside the workspace, with a build folder that outlasts the run.
fn cargo_outside(args: &str, outside: &Path) -> Result<Command> {
    let mut cargo = cargo::command(args);
    cargo.current_dir(outside).env("CARGO_TARGET_DIR", cargo::target_dir()?.join("installed"));
    Ok(cargo)
}

/// Where `cargo install --root .` leaves a binary.
fn installed(outside: &Path, name: &str) -> PathBuf {
    outside.join(format!("bin/{name}{EXE_SUFFIX}"))
}
