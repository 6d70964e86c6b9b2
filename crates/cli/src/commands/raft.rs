//! `raft`: shows or changes the group that keeps the store.

use anyhow::Result;
use dunlin::identity::PeerId;

use crate::{
    api::{Member, Named, raft_types::Status},
    args::RaftCommand,
    client::Client,
    output::{self, cell, list_cell},
};

pub(super) fn run(client: &Client, command: RaftCommand, json: bool) -> Result<()> {
    let status: Status = match command {
        RaftCommand::Status => client.get("raft")?,
        RaftCommand::Promote { peer } => client.post("raft/promote", &Named { peer })?,
        RaftCommand::Remove { peer } => client.post("raft/remove", &Named { peer })?,
        RaftCommand::Keep => client.post("raft/keep", &())?,
    };
    if json {
        return output::json(&status);
    }

    let members: Vec<Member> = client.get("members")?;
    let describe = |id| describe_peer(&members, id);
    let rows = [
        ("group", cell(status.group)),
        ("leader", cell(status.leader.map(describe))),
        ("voters", list_cell(status.voters.into_iter().map(describe))),
        ("learners", list_cell(status.learners.into_iter().map(describe))),
        ("term", status.term.to_string()),
        ("size", output::size(status.store_bytes)),
        ("problem", cell(status.problem)),
    ];
    output::table(rows.map(|(label, value)| [label.to_owned(), value]))
}

/// The start of a peer's id, with its name if it is a member that has one.
fn describe_peer(members: &[Member], id: PeerId) -> String {
    let member = members.iter().find(|member| member.id == id);
    match member.and_then(|member| member.name.as_ref()) {
        Some(name) => format!("{name} ({})", id.short()),
        None => id.short(),
    }
}
