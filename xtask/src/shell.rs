//! Runs other programs, and turns their failures into errors.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

/// Runs a command that is to succeed. Its output goes to the terminal.
pub(crate) fn run(command: &mut Command) -> Result<()> {
    let line = describe(command);
    let status = command.status().with_context(|| format!("cannot run `{line}`"))?;
    ensure!(status.success(), "`{line}` failed");
    Ok(())
}

/// The standard output of a command that is to succeed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let line = describe(command);
    command.stderr(Stdio::inherit());
    let output = command.output().with_context(|| format!("cannot run `{line}`"))?;
    ensure!(output.status.success(), "`{line}` failed");
    Ok(String::from_utf8(output.stdout)?)
}

/// Whether the command can be run and succeeds. Its output is dropped.
pub(crate) fn succeeds(command: &mut Command) -> bool {
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command.status().is_ok_and(|status| status.success())
}

/// Unpacks a tar file into `folder`, without the first `strip` names of each path.
pub(crate) fn unpack(archive: &Path, folder: &Path, strip: u8) -> Result<()> {
    fs::create_dir_all(folder)?;
    let mut tar = Command::new("tar");
    // `-m` dates the files to the present. With the archive's own times, cargo would take a
    // changed file for one that it has already compiled.
    tar.arg("-xmf").arg(archive).arg(format!("--strip-components={strip}"));
    run(tar.current_dir(folder))
}

/// The command as a person would type it.
fn describe(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_stem().unwrap_or_default();
    let mut line = program.display().to_string();
    for arg in command.get_args() {
        line += &format!(" {}", arg.display());
    }
    line
}
