//! `status`, `invite`, `members` and `down`.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::{
    api::{Member, Status, Ticket},
    client::{self, Client, NoNode},
    control_files::ControlFiles,
    output::{self, cell, list_cell},
};

/// How long a node that has agreed to stop may take.
const STOP_WAIT: Duration = Duration::from_secs(30);
/// How long a node that did not answer may take.
const UNANSWERED_STOP_WAIT: Duration = Duration::from_secs(2);

pub(super) fn status(client: &Client, json: bool) -> Result<()> {
    let status: Status = client.get("status")?;
    if json {
        return output::json(&status);
    }

    let rows = [
        ("id", status.id.to_string()),
        ("name", cell(status.name)),
        ("network", status.network.to_string()),
        ("addresses", list_cell(status.addrs)),
        ("relay", cell(status.relay)),
        ("members", status.members.to_string()),
        ("neighbours", list_cell(status.neighbors)),
        ("library", status.library),
        ("control", status.control_url),
    ];
    output::table(rows.map(|(label, value)| [label.to_owned(), value]))
}

pub(super) fn invite(client: &Client) -> Result<()> {
    let answer: Ticket = client.get("invite")?;
    output::line(answer.ticket)
}

pub(super) fn members(client: &Client, json: bool) -> Result<()> {
    let mut members: Vec<Member> = client.get("members")?;
    if json {
        return output::json(&members);
    }

    // The living come first, and each group is in the order of names.
    members.sort_by_key(|member| (!member.state.is_living(), cell(member.name.as_ref())));
    let rows = members.into_iter().map(|member| {
        [
            cell(member.name),
            member.state.to_string(),
            member.role.to_string(),
            member.id.to_string(),
            list_cell(member.tags.iter().map(|(key, value)| format!("{key}={value}"))),
        ]
    });
    output::table_with_header(["NAME", "STATE", "ROLE", "ID", "TAGS"], rows)
}

pub(super) fn down(files: &ControlFiles) -> Result<()> {
    let client = match Client::connect(files) {
        Err(error) if error.is::<NoNode>() => {
            output::note(format_args!("no node is running on {}", files.dir().display()));
            return Ok(());
        }
        client => client?,
    };

    // A node that stops at once may not get its answer out, so a failed call counts only if the
    // node is still there a little later.
    let answer = client.down();
    let patience = if answer.is_ok() { STOP_WAIT } else { UNANSWERED_STOP_WAIT };
    if client::wait_for_exit(files, patience)? {
        return Ok(());
    }
    answer?;
    bail!("the node has not stopped; see its log")
}
