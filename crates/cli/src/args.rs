//! The command line. The doc comments here are its help text.

mod library_args;
mod raft_args;

use std::{
    ffi::OsString,
    net::SocketAddr,
    num::{NonZeroU16, NonZeroU32},
    ops::RangeInclusive,
    path::PathBuf,
};

use clap::{Parser, Subcommand};
use dunlin::{
    identity::{PeerName, Role},
    membership::{AdmissionMode, Location},
    pubsub::{Topic, bridge::MESSAGE_SIZES},
    transport::NetworkMode,
};

pub(crate) use self::{
    library_args::{Get, LibraryCommand, Share},
    raft_args::{CatalogCommand, KvCommand, RaftCommand},
};
use crate::{
    api::GossipTopic,
    parse::{self, TypedPeer},
    reach::Reach,
};

const EXAMPLES: &str = "Examples:
  dunlin up --secret-file passphrase.txt    on every machine, in a terminal of its own
  dunlin share ~/maps                       on one
  dunlin get maps && dunlin install maps    on the others
  dunlin ui                                 the same in a browser
  dunlin doctor                             if they do not find each other";

/// Turns machines that share one secret into a cluster, with no server
#[derive(Debug, Parser)]
#[command(name = "dunlin", bin_name = "dunlin", version, after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Where the node keeps its key and settings [default: the platform's data folder]
    #[arg(long, global = true, env = "DUNLIN_DATA_DIR", value_name = "DIR", display_order = 100)]
    pub(crate) data_dir: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true, display_order = 100)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Run a node until it is stopped. With no secret given or stored, found a new cluster
    Up(Box<Up>),
    /// Show this node
    Status,
    /// Print a ticket with which another machine can join. It holds the cluster's secret
    Invite,
    /// Stop the node and wait for it
    Down,
    /// List the members
    Members,
    /// List the known peers with what was measured of them, or add or remove one
    Peers(Peers),
    /// Admit a key in the allowlist mode, and lift its revocation
    Allow {
        /// The peer's id, its name or the start of its id
        key: String,
    },
    /// Keep a key out of this node, in either mode
    Revoke {
        /// The peer's id, its name or the start of its id
        key: String,
    },
    /// List the keys that were allowed or added
    Allowed,
    /// Show or switch whom this node admits
    Auth {
        /// open (anyone with the secret) or allowlist
        mode: Option<AdmissionMode>,
    },
    /// Publish a message, a file, or each line of standard input
    Pub(Pub),
    /// Print the messages on a topic as they come
    Sub(Sub),
    /// Relay a topic to and from a swarm of stock iroh-gossip, until interrupted
    Bridge(Bridge),
    #[command(flatten)]
    Library(LibraryCommand),
    /// Read and write the cluster's key-value store
    #[command(subcommand)]
    Kv(KvCommand),
    /// Show or change the Raft group that keeps that store
    #[command(subcommand)]
    Raft(RaftCommand),
    /// Decide which items count, for every node with `--catalog cluster`
    #[command(subcommand)]
    Catalog(CatalogCommand),
    /// Open the node's web page, or print its address
    Ui,
    /// Say why peers are not found or transfers are slow
    Doctor,
    /// Print the metrics in Prometheus's format
    Metrics,
    /// Print what happens to the members and the library, as lines of JSON
    Events,
    /// Print a config.toml with every setting, its default and its meaning
    Config,
    /// Print the completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Up {
    /// This node's name [default: the host name]
    #[arg(long)]
    pub(crate) name: Option<PeerName>,
    /// controller, worker or dual. It is a hint and grants nothing [default: dual]
    #[arg(long)]
    pub(crate) role: Option<Role>,
    /// A label for this node; may be repeated
    #[arg(long, value_name = "K=V", value_parser = parse::tag)]
    pub(crate) tag: Vec<(String, String)>,
    /// Where this node stands, in degrees
    #[arg(long, value_name = "LAT,LON", allow_hyphen_values = true)]
    pub(crate) location: Option<Location>,
    /// Join by a ticket from `dunlin invite`; may be repeated [env: DUNLIN_JOIN]
    // A ticket is not parsed here, since the parser's errors would quote the secret.
    #[arg(long, value_name = "TICKET")]
    pub(crate) join: Vec<String>,
    /// Join a peer that has the same secret; may be repeated. Where addresses are looked up, the
    /// id is enough
    #[arg(long, value_name = "ID@HOST:PORT")]
    pub(crate) peer: Vec<String>,
    /// Read the cluster's passphrase from this file. DUNLIN_SECRET can hold it instead
    #[arg(long, value_name = "FILE")]
    pub(crate) secret_file: Option<PathBuf>,
    /// local, lan or internet [default: lan]
    #[arg(long, value_name = "MODE")]
    pub(crate) network: Option<NetworkMode>,
    /// The UDP port [default: a free one, which is then kept]
    #[arg(long, value_name = "N")]
    pub(crate) port: Option<u16>,
    #[command(flatten)]
    pub(crate) reach: Reach,
    /// Whom to admit: open or allowlist [default: open]
    #[arg(long, value_name = "MODE")]
    pub(crate) auth: Option<AdmissionMode>,
    /// The library's folder [default: `library` in the data folder]
    #[arg(long, value_name = "DIR")]
    pub(crate) library: Option<PathBuf>,
    /// A file that lists the items that count, one id a line; `cluster` for the Raft store's
    /// list; or `none` for all [default: none]
    #[arg(long, value_name = "FILE")]
    pub(crate) catalog: Option<PathBuf>,
    /// The most bytes a second to send to other members, such as 500K or 10M, or 0 for no cap
    #[arg(long, value_name = "RATE", value_parser = parse::rate)]
    pub(crate) upload_limit: Option<u64>,
    /// The most bytes a second to fetch from them, or 0 for no cap
    #[arg(long, value_name = "RATE", value_parser = parse::rate)]
    pub(crate) download_limit: Option<u64>,
    /// Keep a copy of the Raft store, and be one of N founding voters if there is no group yet. 0
    /// keeps none [default: 0]
    #[arg(long, value_name = "N")]
    pub(crate) raft_expect: Option<u8>,
    /// Do not announce this node. Others then see changes to its library late
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) no_announcer: Option<bool>,
    /// The control API's address on loopback [default: a free port]
    #[arg(long, value_name = "ADDR", value_parser = parse::control)]
    pub(crate) control: Option<SocketAddr>,
    /// How long messages are kept for members that missed them [default: 120]
    #[arg(long, value_name = "SECONDS")]
    pub(crate) retention: Option<NonZeroU32>,
    /// How many MiB of them are kept [default: 64]
    #[arg(long, value_name = "MIB")]
    pub(crate) retention_mib: Option<NonZeroU16>,
    /// How the log is written
    #[arg(long, value_name = "FORMAT", env = "DUNLIN_LOG_FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
    /// A TOML file of these settings [default: `config.toml` in the data folder]
    #[arg(long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Peers {
    /// List only the best N of those that are alive or yet to be reached, the best first
    #[arg(long, value_name = "N")]
    pub(crate) best: Option<usize>,
    #[command(subcommand)]
    pub(crate) command: Option<PeersCommand>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum PeersCommand {
    /// Remember a peer, admit it and join it
    Add {
        /// Its id, and an address from its `dunlin status` unless addresses are looked up
        #[arg(value_name = "ID@HOST:PORT", value_parser = parse::peer)]
        peer: TypedPeer,
    },
    /// Forget a peer. One that is alive and admitted is found again
    Remove {
        /// Its id, its name or the start of its id
        #[arg(value_name = "ID")]
        peer: String,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Pub {
    /// The topic
    pub(crate) topic: Topic,
    /// The message, of up to 1 MiB [default: each line of standard input]
    #[arg(allow_negative_numbers = true)]
    pub(crate) message: Option<OsString>,
    /// Publish this file as one message
    #[arg(long, value_name = "F", conflicts_with = "message")]
    pub(crate) file: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Sub {
    /// The topic
    pub(crate) topic: Topic,
    /// End after this many messages
    #[arg(long, value_name = "N")]
    pub(crate) count: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Bridge {
    /// The topic in this cluster
    pub(crate) topic: Topic,
    /// The topic in the swarm, as 64 hex digits
    #[arg(long, value_name = "HEX")]
    pub(crate) gossip_topic: GossipTopic,
    /// A member of the swarm, as ID@HOST:PORT or an iroh endpoint ticket; may be repeated [default:
    /// wait to be joined]
    #[arg(long, value_name = "ADDR")]
    pub(crate) peer: Vec<String>,
    /// The swarm's limit on a message, with its framing. It must be the same as its members'
    #[arg(long, value_name = "BYTES", default_value_t = 4096)]
    #[arg(value_parser = clap::value_parser!(u32).range(message_sizes()))]
    pub(crate) max_message_size: u32,
}

/// The sizes that a bridge takes, in the type that the argument parser wants.
fn message_sizes() -> RangeInclusive<i64> {
    i64::from(*MESSAGE_SIZES.start())..=i64::from(*MESSAGE_SIZES.end())
}
