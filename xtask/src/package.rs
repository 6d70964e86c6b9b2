//! The crates work as users get them: from their packages, and from a git URL.

use std::{
    env::consts::EXE_SUFFIX,
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use crate::cargo;

const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn run() -> Result<()> {
    let (packages, outside) = (cargo::published()?, tempfile::tempdir()?);
    let (outside, [demo]) = (outside.path(), cargo::build("dev", ["demo"])?);
    let mut package = cargo::command("package --locked --no-verify --allow-dirty");
    cargo::run(package.args(packages.iter().flat_map(|package| ["--package", &package.name])))?;

    // The patch stands in for a registry that has them.
    let mut config = String::from("profile.dev.debug = false\n[patch.crates-io]\n");
    for cargo::Package { name, version, .. } in &packages {
        let archive = cargo::target()?.join(format!("package/{name}-{version}.crate"));
        cargo::unpack(&archive, &outside.join(name), 1)?;
        config += &format!("{name}.path = '{name}'\n");
    }
    fs::create_dir(outside.join(".cargo"))?;
    fs::write(outside.join(".cargo/config.toml"), config)?;

    let git = format!("file://{}", cargo::root().display());
    for source in [&["--path", "dunlin-cli"][..], &["--locked", "--git", &git, "dunlin-cli"]] {
        let mut install = elsewhere("install --debug --force --root .", outside)?;
        cargo::run(install.env("CARGO_PROFILE_DEV_DEBUG", "0").args(source))?;
        let mut demo = Command::new(&demo);
        demo.arg(outside.join(format!("bin/dunlin{EXE_SUFFIX}"))).arg("dunlin-raft");
        cargo::run(demo.current_dir(outside))?;
    }
    list_members(outside)
}

/// A new project on `dunlin-membership` alone lists itself and another.
fn list_members(outside: &Path) -> Result<()> {
    let project = outside.join("members");
    cargo::run(&mut elsewhere("new --vcs none members", outside)?)?;
    let mut manifest = fs::read_to_string(project.join("Cargo.toml"))?;
    manifest += "dunlin-membership = '*'\ntokio = { version = '1', features = ['macros', 'rt'] }\n";
    fs::write(project.join("Cargo.toml"), manifest)?;
    fs::copy(outside.join("dunlin-membership/examples/members.rs"), project.join("src/main.rs"))?;
    cargo::run(&mut elsewhere("install --debug --path members --root .", outside)?)?;

    let (mut children, (send, lines)) = (Vec::new(), mpsc::channel());
    let mut start = |ticket: Option<&str>| {
        let mut members = Command::new(outside.join(format!("bin/members{EXE_SUFFIX}")));
        let mut child = members.args(ticket).stdout(Stdio::piped()).spawn()?;
        let (output, send) =
            (BufReader::new(child.stdout.take().context("no pipe")?), send.clone());
        thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|l| send.send(l)));
        children.push(child);
        anyhow::Ok(())
    };
    let met = start(None).and_then(|()| {
        start(lines.recv_timeout(PATIENCE)?.strip_prefix("ticket: "))?;
        while lines.recv_timeout(PATIENCE)?.matches("alive").count() < 2 {}
        println!("a project on dunlin-membership alone lists its members");
        Ok(())
    });
    children.iter_mut().for_each(|child| _ = child.kill().and_then(|()| child.wait()));
    met.context("the two members did not meet")
}

/// Cargo outside the workspace, with a build folder that outlasts the run.
fn elsewhere(args: &str, folder: &Path) -> Result<Command> {
    let mut cargo = cargo::command(args);
    cargo.current_dir(folder).env("CARGO_TARGET_DIR", cargo::target()?.join("installed"));
    Ok(cargo)
}
