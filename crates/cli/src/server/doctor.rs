//! Why peers are not found or transfers are slow: each cause with its cure.

use std::time::{Duration, UNIX_EPOCH};

use axum::Json;
use dunlin::{
    identity::PeerId,
    transport::{NetworkMode, PeerAddr, Refusal, Refused, internal::ServicesExt},
};
use futures_util::future::join_all;
use tokio::task::block_in_place;

use super::{Server, handlers::App};
use crate::{api::Finding, output};

/// How long an outside service has to answer.
const PATIENCE: Duration = Duration::from_secs(3);
/// A join by ticket is quicker than the first answers of mDNS.
const MDNS_GRACE: Duration = Duration::from_secs(10);
/// How many peers that are no members are dialled.
const MAX_DIALS: usize = 8;
/// The DHT's minutes still overlap below this.
const MAX_SKEW_SECONDS: i64 = 60;
const LOW_SPACE: u64 = 1 << 30;

pub(super) async fn doctor(server: App) -> Json<Vec<Finding>> {
    let endpoint = server.node.transport().endpoint();
    let services = server.services.check(endpoint, server.network, PATIENCE);
    let (services, unreached, raft) = tokio::join!(services, unreached(&server), raft(&server));
    let cure = "check the address, and that the firewall lets this machine out";
    let outside = services.into_iter().chain(server.node.dht().and_then(|dht| dht.problem()));
    let outside = outside.map(|cause| finding("outside", cause, cure)).collect();
    let all = [
        refusals(&server),
        unreached,
        lan(&server),
        outside,
        relayed(&server),
        clock(&server),
        Vec::from_iter(raft),
        block_in_place(|| disk(&server)),
    ];
    Json(all.into_iter().flatten().collect())
}

fn finding(check: &str, cause: String, cure: impl Into<String>) -> Finding {
    Finding { check: check.into(), cause, cure: cure.into() }
}

fn is_member(server: &Server, peer: PeerId) -> bool {
    server.node.membership().member(peer).is_some_and(|member| member.state.is_living())
}

fn refusals(server: &Server) -> Vec<Finding> {
    let (me, links) = (server.node.id(), server.node.transport().links());
    let explain = |Refused { peer, reason, by_peer, .. }: Refused| {
        let short = peer.short();
        Some(match (reason, by_peer) {
            _ if links.iter().any(|link| link.addr.id() == peer) => return None,
            (Refusal::WrongSecret, _) => finding(
                "secret",
                format!("{short} has another secret"),
                "restart one with the other's passphrase in --secret-file, or join by a ticket from `dunlin invite`",
            ),
            (Refusal::NotAllowed, true) => finding(
                "admission",
                format!("{short} does not admit this node"),
                format!("run `dunlin allow {me}` there"),
            ),
            (Refusal::NotAllowed, false) if !server.node.membership().admission().admits(peer) => {
                finding(
                    "admission",
                    format!("this node keeps {short} out"),
                    format!("if it belongs here, run `dunlin allow {peer}`"),
                )
            }
            (Refusal::UnsupportedVersion, _) => finding(
                "version",
                format!("{short} shares no protocol version with this node"),
                "upgrade the older of the two",
            ),
            _ => return None,
        })
    };
    server.refusals.recent().into_iter().filter_map(explain).collect()
}

/// Dials those that mDNS shows or that were named, if they are no members.
async fn unreached(server: &Server) -> Vec<Finding> {
    let mut peers = server.node.lan().map(|lan| lan.sight().peers).unwrap_or_default();
    let named = server.node.membership().registry().list().into_iter();
    peers.extend(
        named
            .filter(|record| record.added_by_operator || record.last_seen.is_none())
            .map(|record| record.addr),
    );
    peers.sort_by_key(PeerAddr::id);
    peers.dedup_by_key(|peer| peer.id());
    peers.retain(|peer| !is_member(server, peer.id()));
    let dial = async |peer: &PeerAddr| {
        use dunlin::transport::LinkError::{Failed, TimedOut};
        let Err(error @ (TimedOut | Failed(_))) = server.node.transport().connect(peer).await
        else {
            return None;
        };
        if error != TimedOut && peer.is_id_only() {
            let cure = "add it as ID@HOST:PORT, or give both nodes one --pkarr server";
            return Some(finding("address", format!("{peer} cannot be dialled: {error}"), cure));
        }
        let cure = "if it is running, open its UDP port and this node's in the firewalls; --port fixes a port";
        Some(finding("udp", format!("{peer} does not answer over UDP"), cure))
    };
    join_all(peers.iter().take(MAX_DIALS).map(dial)).await.into_iter().flatten().collect()
}

fn lan(server: &Server) -> Vec<Finding> {
    const UNBLOCK: &str =
        "let UDP port 5353 through the firewalls and turn off the Wi-Fi's client isolation";
    let is_alone = server.node.membership().neighbors().is_empty();
    let Some(sight) = server.node.lan().map(|lan| lan.sight()) else {
        let (cause, cure) = match server.network {
            NetworkMode::Local => (
                "this node is alone, and listens on loopback only",
                "for other machines, start it with --network lan",
            ),
            _ => (
                "this node is alone, and mDNS is off",
                "join by a ticket from `dunlin invite`, or give --no-mdns=false",
            ),
        };
        return Vec::from_iter(is_alone.then(|| finding("alone", cause.into(), cure)));
    };
    let (check, cause, cure) = match (sight.peers.len(), sight.strangers) {
        (0, count @ 1..) if is_alone => (
            "secret",
            format!("the {count} other nodes on this network have another secret or version"),
            "restart with the same passphrase in --secret-file; case and inner spaces count".into(),
        ),
        (0, 0) if is_alone => (
            "multicast",
            "mDNS shows no other node: none runs, or multicast is blocked".into(),
            format!("{UNBLOCK}, or join by a ticket from `dunlin invite`"),
        ),
        (0, 0) if server.network == NetworkMode::Lan && server.started.elapsed() > MDNS_GRACE => (
            "multicast",
            "mDNS shows no member: they are elsewhere or have it off, or it is blocked".into(),
            format!("{UNBLOCK}, or give --no-mdns if you join by tickets"),
        ),
        _ => return Vec::new(),
    };
    vec![finding(check, cause, cure)]
}

/// Only a replica reports on the store, which is off in most clusters.
async fn raft(server: &Server) -> Option<Finding> {
    let own = server.node.raft().own_status();
    if own.group.is_none() && own.problem.is_none() {
        return None;
    }
    let cause =
        format!("the Raft store takes no writes: {}", server.node.raft().status().await.problem?);
    let cure = "see `dunlin raft status`; most of its voters must be running, with their data";
    Some(finding("raft", cause, cure))
}

fn relayed(server: &Server) -> Vec<Finding> {
    let transport = server.node.transport();
    let peers = transport
        .links()
        .into_iter()
        .map(|link| link.addr.id())
        .filter(|peer| transport.is_relayed(*peer));
    let cure = "give one of the two a fixed --port, and forward that UDP port to it in its router";
    peers
        .map(|peer| {
            finding(
                "relayed",
                format!("the path to {} goes through a relay, which is slow", peer.short()),
                cure,
            )
        })
        .collect()
}

fn clock(server: &Server) -> Vec<Finding> {
    let (now, directory) = (
        UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64,
        server.node.discovery().directory(),
    );
    let mut leads =
        Vec::from_iter(directory.iter().map(|entry| now - (entry.time_us / 1_000_000) as i64));
    leads.sort_unstable();
    // An announcement is a few seconds old, and older in a large cluster.
    let usual = -MAX_SKEW_SECONDS..=MAX_SKEW_SECONDS + directory.len() as i64 / 4;
    let off = leads.get(leads.len() / 2).filter(|lead| !usual.contains(lead)).map(|lead| {
        let cause = format!(
            "this clock is about {} s {} most members'",
            lead.abs(),
            if *lead > 0 { "ahead of" } else { "behind" }
        );
        finding(
            "clock",
            cause,
            "turn on the system's time synchronisation; the DHT needs clocks within two minutes",
        )
    });
    Vec::from_iter(off)
}

fn disk(server: &Server) -> Vec<Finding> {
    let (status, mut findings) = (server.library.status(), Vec::new());
    findings.extend(status.problem.map(|cause| {
        finding("library", cause, "plug its disk in, or choose another with `dunlin library DIR`")
    }));
    for (what, path) in
        [("the library", status.path.as_path()), ("the data folder", server.dir.path())]
    {
        if let Ok(free @ ..LOW_SPACE) = fs4::available_space(path) {
            let cause = format!("the disk of {what} has only {} free", output::size(free));
            findings.push(finding("disk", cause, "make room, for example with `dunlin rm ID`"));
        }
    }
    if !status.is_watched {
        let cause = "the library cannot be watched in full, so changes are noticed late".into();
        findings.push(finding(
            "watches",
            cause,
            "on Linux, raise the limit with `sysctl fs.inotify.max_user_watches=1048576` and restart the node",
        ));
    }
    findings
}
