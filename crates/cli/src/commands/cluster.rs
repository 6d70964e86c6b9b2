//! `status`, `invite`, `members` and `down`.

use std::time::Duration;

use anyhow::{Result, ensure};
use dunlin::identity::PeerName;

use crate::{
    api::{Member, Status, Ticket},
    client::{Client, NoNode},
    data_dir::{DataDir, wait_until},
    output,
};

const STOP_PATIENCE: Duration = Duration::from_secs(30);

pub(super) fn status(client: &Client, json: bool) -> Result<()> {
    let status: Status = client.get("status")?;
    if json {
        return output::json(&status);
    }
    let rows = [
        ("id", status.id.to_string()),
        ("name", name(status.name)),
        ("network", status.network.to_string()),
        ("addresses", list(status.addrs.iter().map(ToString::to_string))),
        ("relay", list(status.relay.into_iter())),
        ("members", status.members.to_string()),
        ("neighbours", list(status.neighbors.iter().map(ToString::to_string))),
        ("library", status.library),
        ("control", status.control_url),
    ];
    output::table(rows.map(|(label, value)| [label.to_owned(), value]))
}

pub(super) fn invite(client: &Client) -> Result<()> {
    output::line(client.get::<Ticket>("invite")?.ticket)
}

pub(super) fn members(client: &Client, json: bool) -> Result<()> {
    let mut members: Vec<Member> = client.get("members")?;
    if json {
        return output::json(&members);
    }
    members.sort_by_key(|member| (!member.state.is_living(), name(member.name.clone())));
    let rows = members.into_iter().map(|member| {
        let tags = list(member.tags.iter().map(|(key, value)| format!("{key}={value}")));
        let (state, role) = (member.state.to_string(), member.role.to_string());
        [name(member.name), state, role, member.id.to_string(), tags]
    });
    let header = ["NAME", "STATE", "ROLE", "ID", "TAGS"].map(String::from);
    output::table([header].into_iter().chain(rows))
}

pub(super) fn down(dir: &DataDir) -> Result<()> {
    let asked = match Client::connect(dir) {
        Err(error) if error.is::<NoNode>() => {
            output::note(format_args!("no node is running on {}", dir.path().display()));
            return Ok(());
        }
        client => client?.down(),
    };
    // A node that stops at once may not get its answer out.
    let patience = if asked.is_ok() { STOP_PATIENCE } else { Duration::from_secs(2) };
    let stopped = wait_until(patience, || Ok(!dir.is_claimed()?))?;
    ensure!(
        stopped,
        asked.err().unwrap_or(anyhow::anyhow!("the node has not stopped; see its log"))
    );
    Ok(())
}

fn name(name: Option<PeerName>) -> String {
    name.map_or("-".into(), |name| name.as_str().into())
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.reduce(|list, item| format!("{list}, {item}")).unwrap_or("-".into())
}
