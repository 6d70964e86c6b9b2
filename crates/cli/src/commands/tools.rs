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
    output, settings,
};

pub(super) fn doctor(client: &Client, json: bool) -> Result<()> {
    let findings: Vec<Finding> = client.post("doctor", &())?;
    // A closed standard output counts as success, so its error must not hide a finding.
    let printed = print_findings(&findings, json);
    ensure!(findings.is_empty(), "the node is not well");
    printed
}

fn print_findings(findings: &[Finding], json: bool) -> Result<()> {
    if json {
        return output::json(&findings);
    }
    if findings.is_empty() {
        return output::line(
            "nothing is wrong with the secret, admission, the network, the clock or the disk",
        );
    }
    for Finding { check, cause, cure } in findings {
        output::line(format_args!("{check}: {}\n  cure: {cure}", output::printable(cause)))?;
    }
    Ok(())
}

pub(super) fn metrics(client: &Client) -> Result<()> {
    let text = io::read_to_string(client.get_stream("metrics")?)?;
    output::line(text.trim_end())
}

pub(super) fn events(client: &Client) -> Result<()> {
    let lines = BufReader::new(client.get_stream("events")?).lines();
    output::note("watching");
    for line in lines.map_while(Result::ok) {
        output::line(line)?;
    }
    bail!("the node has stopped")
}

pub(super) fn ui(client: &Client, json: bool) -> Result<()> {
    let address: Address = client.post("ui", &())?;
    if json {
        return output::json(&address);
    }

    // The address works once, so a browser must not use it up when a script has asked for it.
    if io::stdout().is_terminal()
        && let Some(opener) = browser_opener()
    {
        let mut command = Command::new(opener);
        command.arg(&address.url).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().ok();
    }
    output::line(address.url)
}

/// The program that opens an address in the user's browser, if there is a desktop.
fn browser_opener() -> Option<&'static str> {
    let has_desktop = ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| env::var_os(name).is_some());
    match env::consts::OS {
        "windows" => Some("explorer"),
        "macos" => Some("open"),
        _ if has_desktop => Some("xdg-open"),
        _ => None,
    }
}

pub(super) fn config() -> Result<()> {
    output::line(settings::TEMPLATE.trim_end())
}

pub(super) fn completions(shell: Shell) -> Result<()> {
    // The script is gathered in memory, because the generator would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "dunlin", &mut script);
    output::check(io::stdout().write_all(&script))
}
