//! `peers`, `allow`, `revoke`, `allowed` and `auth`.

use anyhow::Result;
use dunlin::membership::AdmissionMode;

use crate::{
    api::{AddPeer, Auth, Decision, Named, Peer, SetAuth},
    args::{Peers, PeersCommand},
    client::Client,
    output::{self, cell},
    parse::TypedPeer,
};

pub(super) fn run(client: &Client, args: Peers, json: bool) -> Result<()> {
    match args.command {
        None => list(client, args.best, json),
        Some(PeersCommand::Add { peer }) => add(client, peer, json),
        Some(PeersCommand::Remove { peer }) => remove(client, peer, json),
    }
}

fn list(client: &Client, best: Option<usize>, json: bool) -> Result<()> {
    let peers: Vec<Peer> = match best {
        Some(count) => client.get(&format!("peers?best={count}"))?,
        None => client.get("peers")?,
    };
    if json {
        return output::json(&peers);
    }

    let header = ["NAME", "LINK", "PING", "HOPS", "DISTANCE", "RELIABILITY", "SCORE", "ID"];
    let rows = peers.into_iter().map(|peer| {
        let link = match peer {
            Peer { admitted: false, .. } => "not admitted",
            Peer { connected: true, .. } => "connected",
            _ => "-",
        };
        [
            cell(peer.name),
            link.to_owned(),
            cell(peer.ping_ms.map(|ms| format!("{ms:.1} ms"))),
            cell(peer.hops),
            cell(peer.geo_km.map(|km| format!("{km:.0} km"))),
            peer.reliability.to_string(),
            cell(peer.score),
            peer.id.to_string(),
        ]
    });
    output::table_with_header(header, rows)
}

fn add(client: &Client, peer: TypedPeer, json: bool) -> Result<()> {
    let request = AddPeer { addrs: peer.sockets()?, peer: peer.id };
    let decision: Decision = client.post("peers/add", &request)?;
    if !decision.admitted {
        output::note("warning: its key is revoked, and stays out until `dunlin allow`");
    }
    output::json_or_line(json, &decision, format_args!("added {}", decision.id))
}

fn remove(client: &Client, peer: String, json: bool) -> Result<()> {
    let decision: Decision = client.post("peers/remove", &Named { peer })?;
    output::json_or_line(json, &decision, format_args!("removed {}", decision.id))
}

pub(super) fn allow(client: &Client, peer: String, json: bool) -> Result<()> {
    let decision: Decision = client.post("allow", &Named { peer })?;
    output::json_or_line(json, &decision, format_args!("allowed {}", decision.id))
}

pub(super) fn revoke(client: &Client, peer: String, json: bool) -> Result<()> {
    let decision: Decision = client.post("revoke", &Named { peer })?;
    output::json_or_line(json, &decision, format_args!("revoked {}", decision.id))
}

pub(super) fn allowed(client: &Client, json: bool) -> Result<()> {
    let auth: Auth = client.get("auth")?;
    if json {
        return output::json(&auth.allowed);
    }

    if auth.mode == AdmissionMode::Open {
        output::note("the mode is open, so the secret admits any other key that is not revoked");
    }
    for id in auth.allowed {
        output::line(id)?;
    }
    Ok(())
}

pub(super) fn auth(client: &Client, mode: Option<AdmissionMode>, json: bool) -> Result<()> {
    let auth: Auth = match mode {
        Some(mode) => client.post("auth", &SetAuth { mode })?,
        None => client.get("auth")?,
    };
    if auth.mode == AdmissionMode::Allowlist && auth.allowed.is_empty() {
        output::note(
            "warning: no key is allowed yet, so this node admits nobody; see `dunlin allow`",
        );
    }
    if json {
        return output::json(&auth);
    }

    output::line(auth.mode)?;
    for id in auth.revoked {
        output::line(format_args!("revoked {id}"))?;
    }
    Ok(())
}
