//! `peers`, `allow`, `revoke`, `allowed` and `auth`.

use anyhow::Result;
use dunlin::membership::AdmissionMode;

use crate::{
    api::{AddPeer, Auth, Decision, Named, Peer, SetAuth},
    args::{self, Peers, PeersCommand},
    client::Client,
    output,
};

pub(super) fn peers(client: &Client, args: Peers, json: bool) -> Result<()> {
    match args.command {
        None => list(client, args.best, json),
        Some(PeersCommand::Remove { peer }) => {
            decide(client, "peers/remove", "removed", peer, json)
        }
        Some(PeersCommand::Add { peer: (peer, host) }) => {
            let addrs = args::sockets(host.as_deref())?;
            let added: Decision = client.post("peers/add", &AddPeer { peer, addrs })?;
            if !added.admitted {
                output::note("warning: its key is revoked, and stays out until `dunlin allow`");
            }
            report(&added, "added", json)
        }
    }
}

/// Posts a peer to `route`, and reports that it is now `done`.
pub(super) fn decide(
    client: &Client,
    route: &str,
    done: &str,
    peer: String,
    json: bool,
) -> Result<()> {
    report(&client.post(route, &Named { peer })?, done, json)
}

pub(super) fn allowed(client: &Client, json: bool) -> Result<()> {
    let Auth { mode, allowed, .. } = client.get("auth")?;
    if json {
        return output::json(&allowed);
    } else if mode == AdmissionMode::Open {
        output::note("the mode is open, so the secret admits any other key that is not revoked");
    }
    allowed.iter().try_for_each(output::line)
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
    auth.revoked.iter().try_for_each(|id| output::line(format_args!("revoked {id}")))
}

fn report(decision: &Decision, done: &str, json: bool) -> Result<()> {
    if json { output::json(decision) } else { output::line(format_args!("{done} {}", decision.id)) }
}

fn list(client: &Client, best: Option<usize>, json: bool) -> Result<()> {
    let peers: Vec<Peer> =
        client.get(&best.map_or("peers".into(), |n| format!("peers?best={n}")))?;
    if json {
        return output::json(&peers);
    }
    let rows = peers.into_iter().map(|peer| {
        let link = match peer {
            Peer { admitted: false, .. } => "not admitted",
            Peer { connected: true, .. } => "connected",
            _ => "-",
        };
        let cells = [
            peer.name.map(|name| name.as_str().into()),
            Some(link.into()),
            peer.ping_ms.map(|ms| format!("{ms:.1} ms")),
            peer.hops.map(|hops| hops.to_string()),
            peer.geo_km.map(|km| format!("{km:.0} km")),
            Some(peer.reliability.to_string()),
            peer.score.map(|score| score.to_string()),
            Some(peer.id.to_string()),
        ];
        cells.map(|cell| cell.unwrap_or("-".into()))
    });
    let header = ["NAME", "LINK", "PING", "HOPS", "DISTANCE", "RELIABILITY", "SCORE", "ID"];
    output::table([header.map(String::from)].into_iter().chain(rows))
}
