//! Every layer's figures in Prometheus's format. They are gathered when they are asked for.

use axum::{http::header, response::IntoResponse};
use dunlin::membership::MemberState;
use prometheus::{IntCounter, IntGauge, IntGaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};

use super::{Server, handlers::App};

pub(super) async fn metrics(server: App) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, TEXT_FORMAT)], gather(&server).expect("the names are sound"))
}

fn gather(server: &Server) -> prometheus::Result<String> {
    let registry = Registry::new_custom(Some("dunlin".into()), None)?;
    for (name, help, value) in counters(server) {
        let counter = IntCounter::new(format!("{name}_total"), help)?;
        counter.inc_by(value);
        registry.register(Box::new(counter))?;
    }
    for (name, help, value) in gauges(server) {
        let gauge = IntGauge::new(name, help)?;
        gauge.set(value as i64);
        registry.register(Box::new(gauge))?;
    }
    let members = server.node.membership().members();
    let by_state =
        IntGaugeVec::new(Opts::new("membership_members", "Members in the list"), &["state"])?;
    for state in [MemberState::Alive, MemberState::Suspect, MemberState::Dead, MemberState::Left] {
        let count = members.iter().filter(|member| member.state == state).count();
        by_state.with_label_values(&[state.to_string()]).set(count as i64);
    }
    registry.register(Box::new(by_state))?;
    TextEncoder::new().encode_to_string(&registry.gather())
}

fn counters(server: &Server) -> Vec<(&'static str, &'static str, u64)> {
    let (pubsub, announcer) = (server.node.pubsub().counters(), server.node.discovery().counters());
    let library = server.library.status().counters;
    vec![
        ("transport_refusals", "Connections that either end refused", server.refusals.count()),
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

fn gauges(server: &Server) -> Vec<(&'static str, &'static str, u64)> {
    let (node, library, raft) =
        (&server.node, server.library.status(), server.node.raft().own_status());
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
