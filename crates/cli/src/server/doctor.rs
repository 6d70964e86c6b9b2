//! Why peers are not found or transfers are slow: each cause with its cure.
//!
//! Each check is a function that takes the layers that it looks at, and returns its findings.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, UNIX_EPOCH},
};

use axum::{Json, Router, extract::State, routing::post};
use dunlin::{
    Node,
    discovery::Discovery,
    library::Library,
    membership::Membership,
    raft::Raft,
    transport::{
        LinkError, NetworkMode, PeerAddr, Refusal, Refused, Transport, internal::ServicesExt,
    },
};
use futures_util::future::join_all;
use tokio::task::block_in_place;

use super::{network::Network, refusals::Refusals};
use crate::{api::Finding, output};

/// How long an outside service has to answer.
const SERVICE_WAIT: Duration = Duration::from_secs(3);
/// How long after the start mDNS may still show nobody. A join by ticket is quicker than its first
/// answers.
const MDNS_GRACE: Duration = Duration::from_secs(10);
/// How many peers that are no members are dialled.
const MAX_DIALS: usize = 8;
/// How far clocks may differ. Below this, the minutes in which nodes meet on the DHT still overlap.
const MAX_SKEW_SECONDS: i64 = 60;
/// For this many peers in the directory, an announcement may be one second older.
const PEERS_PER_SECOND_OF_AGE: i64 = 4;
const MICROS_PER_SECOND: u64 = 1_000_000;
/// A disk with fewer free bytes is reported.
const LOW_SPACE: u64 = 1 << 30;

struct Doctor {
    node: Node,
    library: Library,
    data_dir: PathBuf,
    network: Network,
    refusals: Refusals,
    started: Instant,
}

pub(super) fn routes(
    node: &Node,
    library: &Library,
    data_dir: &Path,
    network: &Network,
    refusals: &Refusals,
) -> Router {
    let doctor = Doctor {
        node: node.clone(),
        library: library.clone(),
        data_dir: data_dir.to_owned(),
        network: network.clone(),
        refusals: refusals.clone(),
        started: Instant::now(),
    };
    Router::new().route("/doctor", post(examine)).with_state(Arc::new(doctor))
}

async fn examine(State(doctor): State<Arc<Doctor>>) -> Json<Vec<Finding>> {
    let node = &doctor.node;
    // The checks that wait for the network run side by side. They come before the look at the
    // refusals, so that a dial which is refused now is among those.
    let (outside, unreached, raft) = tokio::join!(
        check_outside(node, &doctor.network),
        check_unreached(node),
        check_raft(node.raft()),
    );

    let mut findings = check_refusals(node.membership(), doctor.refusals.recent());
    findings.extend(unreached);
    findings.extend(check_lan(node, doctor.network.mode, doctor.started.elapsed()));
    findings.extend(outside);
    findings.extend(check_relayed(node.transport()));
    findings.extend(check_clock(node.discovery()));
    findings.extend(raft);
    findings.extend(block_in_place(|| check_disk(&doctor.library, &doctor.data_dir)));
    Json(findings)
}

fn finding(check: &str, cause: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { check: check.into(), cause: cause.into(), cure: cure.into() }
}

fn check_refusals(membership: &Membership, recent: Vec<Refused>) -> Vec<Finding> {
    let links = membership.transport().links();
    let mut findings = Vec::new();
    for refused in recent {
        // A peer that has connected since is no longer a problem.
        let is_connected = links.iter().any(|link| link.addr.id() == refused.peer);
        if !is_connected {
            findings.extend(explain_refusal(membership, &refused));
        }
    }
    findings
}

fn explain_refusal(membership: &Membership, refused: &Refused) -> Option<Finding> {
    let me = membership.transport().id();
    let peer = refused.peer;
    let short = peer.short();
    match refused.reason {
        Refusal::WrongSecret => Some(finding(
            "secret",
            format!("{short} has another secret"),
            "restart one with the other's passphrase in --secret-file, or join by a ticket from `dunlin invite`",
        )),
        Refusal::NotAllowed if refused.by_peer => Some(finding(
            "admission",
            format!("{short} does not admit this node"),
            format!("run `dunlin allow {me}` there"),
        )),
        Refusal::NotAllowed if !membership.admission().admits(peer) => Some(finding(
            "admission",
            format!("this node keeps {short} out"),
            format!("if it belongs here, run `dunlin allow {peer}`"),
        )),
        Refusal::UnsupportedVersion => Some(finding(
            "version",
            format!("{short} shares no protocol version with this node"),
            "upgrade the older of the two",
        )),
        _ => None,
    }
}

/// Dials the peers that mDNS shows or that the user named, if they are no living members.
async fn check_unreached(node: &Node) -> Vec<Finding> {
    let membership = node.membership();
    let mut peers = match node.lan() {
        Some(lan) => lan.sight().peers,
        None => Vec::new(),
    };
    for record in membership.registry().list() {
        // A peer that has never been seen is a contact from a ticket.
        if record.added_by_operator || record.last_seen.is_none() {
            peers.push(record.addr);
        }
    }
    peers.sort_by_key(PeerAddr::id);
    peers.dedup_by_key(|peer| peer.id());
    peers.retain(|peer| !membership.member(peer.id()).is_some_and(|m| m.state.is_living()));

    let dials = peers.iter().take(MAX_DIALS).map(|peer| dial(node.transport(), peer));
    join_all(dials).await.into_iter().flatten().collect()
}

async fn dial(transport: &Transport, peer: &PeerAddr) -> Option<Finding> {
    match transport.connect(peer).await {
        Err(error @ LinkError::Failed(_)) if peer.is_id_only() => Some(finding(
            "address",
            format!("{peer} cannot be dialled: {error}"),
            "add it as ID@HOST:PORT, or give both nodes one --pkarr server",
        )),
        Err(LinkError::TimedOut | LinkError::Failed(_)) => Some(finding(
            "udp",
            format!("{peer} does not answer over UDP"),
            "if it is running, open its UDP port and this node's in the firewalls; --port fixes a port",
        )),
        // The peer answered. If it refused, the check of the refusals says why.
        _ => None,
    }
}

fn check_lan(node: &Node, mode: NetworkMode, uptime: Duration) -> Option<Finding> {
    const UNBLOCK: &str =
        "let UDP port 5353 through the firewalls and turn off the Wi-Fi's client isolation";
    let is_alone = node.membership().neighbors().is_empty();
    let Some(lan) = node.lan() else {
        return if is_alone { Some(alone_without_mdns(mode)) } else { None };
    };
    let sight = lan.sight();
    if !sight.peers.is_empty() {
        return None;
    }

    // mDNS shows no member of this cluster. If it shows strangers, multicast itself works.
    match sight.strangers {
        count @ 1.. if is_alone => Some(finding(
            "secret",
            format!("the {count} other nodes on this network have another secret or version"),
            "restart with the same passphrase in --secret-file; case and inner spaces count",
        )),
        0 if is_alone => Some(finding(
            "multicast",
            "mDNS shows no other node: none runs, or multicast is blocked",
            format!("{UNBLOCK}, or join by a ticket from `dunlin invite`"),
        )),
        0 if mode == NetworkMode::Lan && uptime > MDNS_GRACE => Some(finding(
            "multicast",
            "mDNS shows no member: they are elsewhere or have it off, or it is blocked",
            format!("{UNBLOCK}, or give --no-mdns if you join by tickets"),
        )),
        _ => None,
    }
}

fn alone_without_mdns(mode: NetworkMode) -> Finding {
    match mode {
        NetworkMode::Local => finding(
            "alone",
            "this node is alone, and listens on loopback only",
            "for other machines, start it with --network lan",
        ),
        _ => finding(
            "alone",
            "this node is alone, and mDNS is off",
            "join by a ticket from `dunlin invite`, or give --no-mdns=false",
        ),
    }
}

async fn check_outside(node: &Node, network: &Network) -> Vec<Finding> {
    let endpoint = node.transport().endpoint();
    let mut causes = network.services.check(endpoint, network.mode, SERVICE_WAIT).await;
    if let Some(dht) = node.dht() {
        causes.extend(dht.problem());
    }

    let cure = "check the address, and that the firewall lets this machine out";
    causes.into_iter().map(|cause| finding("outside", cause, cure)).collect()
}

fn check_relayed(transport: &Transport) -> Vec<Finding> {
    let mut findings = Vec::new();
    for link in transport.links() {
        let peer = link.addr.id();
        if transport.is_relayed(peer) {
            findings.push(finding(
                "relayed",
                format!("the path to {} goes through a relay, which is slow", peer.short()),
                "give one of the two a fixed --port, and forward that UDP port to it in its router",
            ));
        }
    }
    findings
}

/// Compares this clock with the times in the members' announcements.
fn check_clock(discovery: &Discovery) -> Option<Finding> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
    let directory = discovery.directory();
    let mut leads: Vec<i64> =
        directory.iter().map(|entry| now - (entry.time_us / MICROS_PER_SECOND) as i64).collect();

    // The median is taken, so that one member's wrong clock is not blamed on this node.
    leads.sort_unstable();
    let lead = *leads.get(leads.len() / 2)?;

    // An announcement is a few seconds old, and older in a large cluster.
    let usual_age = directory.len() as i64 / PEERS_PER_SECOND_OF_AGE;
    if (-MAX_SKEW_SECONDS..=MAX_SKEW_SECONDS + usual_age).contains(&lead) {
        return None;
    }

    let direction = if lead > 0 { "ahead of" } else { "behind" };
    Some(finding(
        "clock",
        format!("this clock is about {} s {direction} most members'", lead.abs()),
        "turn on the system's time synchronisation; the DHT needs clocks within two minutes",
    ))
}

async fn check_raft(raft: &Raft) -> Option<Finding> {
    // Most clusters have no Raft store, so only a replica reports that it does not work.
    let own = raft.own_status();
    if own.group.is_none() && own.problem.is_none() {
        return None;
    }

    let problem = raft.status().await.problem?;
    Some(finding(
        "raft",
        format!("the Raft store takes no writes: {problem}"),
        "see `dunlin raft status`; most of its voters must be running, with their data",
    ))
}

/// This blocks.
fn check_disk(library: &Library, data_dir: &Path) -> Vec<Finding> {
    let status = library.status();
    let mut findings = Vec::new();
    if let Some(cause) = status.problem {
        let cure = "plug its disk in, or choose another with `dunlin library DIR`";
        findings.push(finding("library", cause, cure));
    }

    for (what, path) in [("the library", status.path.as_path()), ("the data folder", data_dir)] {
        if let Ok(free) = fs4::available_space(path)
            && free < LOW_SPACE
        {
            let cause = format!("the disk of {what} has only {} free", output::size(free));
            findings.push(finding("disk", cause, "make room, for example with `dunlin rm ID`"));
        }
    }

    if !status.is_watched {
        findings.push(finding(
            "watches",
            "the library cannot be watched in full, so changes are noticed late",
            "on Linux, raise the limit with `sysctl fs.inotify.max_user_watches=1048576` and restart the node",
        ));
    }
    findings
}
