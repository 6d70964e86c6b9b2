//! Every layer's figures in Prometheus's format. They are gathered when they are asked for.

use axum::{Router, extract::State, http::header, response::IntoResponse, routing::get};
use dunlin::{
    Node,
    library::Library,
    membership::{MemberState, Membership},
};
use prometheus::{IntCounter, IntGauge, IntGaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};

use super::refusals::Refusals;

/// A metric's name, its line of help, and its value.
type Figure = (&'static str, &'static str, u64);

#[derive(Clone)]
struct Sources {
    node: Node,
    library: Library,
    refusals: Refusals,
}

pub(super) fn routes(node: &Node, library: &Library, refusals: &Refusals) -> Router {
    let sources =
        Sources { node: node.clone(), library: library.clone(), refusals: refusals.clone() };
    Router::new().route("/metrics", get(metrics)).with_state(sources)
}

async fn metrics(State(sources): State<Sources>) -> impl IntoResponse {
    let text = gather(&sources).expect("the names are valid and distinct");
    ([(header::CONTENT_TYPE, TEXT_FORMAT)], text)
}

/// The layers keep their own counts, so each call copies them into a fresh registry.
fn gather(sources: &Sources) -> prometheus::Result<String> {
    let registry = Registry::new_custom(Some("dunlin".into()), None)?;
    for (name, help, value) in counters(sources) {
        let counter = IntCounter::new(format!("{name}_total"), help)?;
        counter.inc_by(value);
        registry.register(Box::new(counter))?;
    }
    for (name, help, value) in gauges(&sources.node, &sources.library) {
        let gauge = IntGauge::new(name, help)?;
        gauge.set(value as i64);
        registry.register(Box::new(gauge))?;
    }
    registry.register(Box::new(members_by_state(sources.node.membership())?))?;

    TextEncoder::new().encode_to_string(&registry.gather())
}

fn members_by_state(membership: &Membership) -> prometheus::Result<IntGaugeVec> {
    let members = membership.members();
    let options = Opts::new("membership_members", "Members in the list");
    let gauges = IntGaugeVec::new(options, &["state"])?;
    for state in [MemberState::Alive, MemberState::Suspect, MemberState::Dead, MemberState::Left] {
        let count = members.iter().filter(|member| member.state == state).count();
        gauges.with_label_values(&[state.to_string()]).set(count as i64);
    }
    Ok(gauges)
}

fn counters(sources: &Sources) -> Vec<Figure> {
    let pubsub = sources.node.pubsub().counters();
    let announcer = sources.node.discovery().counters();
    let library = sources.library.status().counters;
    vec![
        ("transport_refusals", "Connections that either end refused", sources.refusals.total()),
        ("pubsub_published", "Messages that this node published", pubsub.published),
        ("pubsub_received", "Messages of other members", pubsub.received),
        ("pubsub_missed", "Messages that were reported as gaps", pubsub.missed),
        ("gossip_announcements_sent", "Announcements of this node", announcer.announcements_sent),
        ("gossip_announcements_received", "Valid ones of others", announcer.announcements_received),
        ("gossip_peers_discovered", "Peers that entered the directory", announcer.peers_discovered),
        (
            "gossip_invalid_messages",
            "Messages that were no announcement",
            announcer.invalid_messages,
        ),
        (
            "gossip_replayed_messages",
            "Announcements that were not new",
            announcer.replayed_messages,
        ),
        (
            "gossip_throttled_messages",
            "Announcements over their author's rate",
            announcer.throttled_messages,
        ),
        ("library_hashed_bytes", "Bytes that were hashed for the index", library.bytes_hashed),
        ("library_served_bytes", "Bytes of items that were sent", library.bytes_served),
        ("library_deltas_sent", "Changes to the list that were sent", library.deltas_sent),
        ("library_snapshots_sent", "Whole lists that were sent", library.snapshots_sent),
    ]
}

fn gauges(node: &Node, library: &Library) -> Vec<Figure> {
    let library = library.status();
    let raft = node.raft().own_status();
    let rate = library.downloads.iter().map(|download| download.rate).sum();
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    vec![
        ("tasks", "Async tasks that have not ended", tasks as u64),
        ("transport_connections", "Open connections", node.transport().links().len() as u64),
        ("membership_neighbors", "Neighbours", node.membership().neighbors().len() as u64),
        ("pubsub_tree_links", "Neighbours in the shared tree", node.pubsub().tree().len() as u64),
        (
            "discovery_directory_entries",
            "Peers in the directory",
            node.discovery().directory().len() as u64,
        ),
        ("library_items", "Items in this library", library.items as u64),
        ("library_downloads", "Downloads under way", library.downloads.len() as u64),
        ("library_download_bytes_per_second", "Their rate", rate),
        ("raft_leader", "1 if this node leads", (raft.leader == Some(node.id())).into()),
        ("raft_voters", "Voters, as this node's copy has them", raft.voters.len() as u64),
        ("raft_term", "The number of the last election", raft.term),
        ("raft_log_entries", "Entries behind the last snapshot", raft.log_entries),
        ("raft_store_bytes", "Bytes of keys and values", raft.store_bytes),
    ]
}
