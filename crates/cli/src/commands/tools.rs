//! `doctor`, `metrics`, `ui`, `events`, `config` and `completions`.

use std::{
    env,
    io::{self, BufRead, BufReader, IsTerminal, Write},
    process::{Command, Stdio},
};

use anyhow::{Result, bail, ensure};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::{
    api::{Address, Finding},
    args::Args,
    client::Client,
    output,
};

pub(super) fn doctor(client: &Client, json: bool) -> Result<()> {
    let findings: Vec<Finding> = client.post("doctor", &())?;
    let printed = if json {
        output::json(&findings)
    } else if findings.is_empty() {
        output::line(
            "nothing is wrong with the secret, admission, the network, the clock or the disk",
        )
    } else {
        findings.iter().try_for_each(|Finding { check, cause, cure }| {
            output::line(format_args!("{check}: {}\n  cure: {cure}", output::printable(cause)))
        })
    };
    ensure!(findings.is_empty(), "the node is not well");
    printed
}

pub(super) fn metrics(client: &Client) -> Result<()> {
    output::line(io::read_to_string(client.watch("metrics")?)?.trim_end())
}

pub(super) fn events(client: &Client) -> Result<()> {
    let lines = BufReader::new(client.watch("events")?).lines();
    output::note("watching");
    lines.map_while(Result::ok).try_for_each(output::line)?;
    bail!("the node has stopped")
}

/// It opens a browser only for a person at a desktop.
pub(super) fn ui(client: &Client, json: bool) -> Result<()> {
    let address: Address = client.post("ui", &())?;
    if json {
        return output::json(&address);
    }
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| env::var_os(name).is_some());
    let opener = match env::consts::OS {
        "windows" => Some("explorer"),
        "macos" => Some("open"),
        _ => has_desktop.then_some("xdg-open"),
    };
    if let Some(opener) = opener.filter(|_| io::stdout().is_terminal()) {
        Command::new(opener)
            .arg(&address.url)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .ok();
    }
    output::line(address.url)
}

pub(super) fn config() -> Result<()> {
    output::line(crate::up::TEMPLATE.trim_end())
}

pub(super) fn completions(shell: Shell) -> Result<()> {
    // The generator would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "dunlin", &mut script);
    output::check(io::stdout().write_all(&script))
}
