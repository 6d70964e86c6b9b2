//! The commands of the Raft store and the cluster's catalog. The doc comments here are their help
//! text.

use std::{ffi::OsString, path::PathBuf};

use clap::Subcommand;
use dunlin::library::{HashPrefix, ItemId};

#[derive(Debug, Subcommand)]
pub(crate) enum KvCommand {
    /// Give a key a value
    Put {
        /// Up to 1,024 bytes
        key: String,
        /// Up to 1 MiB
        #[arg(required_unless_present = "file", allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Take the value from this file
        #[arg(long, value_name = "F", conflicts_with = "value")]
        file: Option<PathBuf>,
        #[command(flatten)]
        once: Once,
    },
    /// Print a key's value, or fail if it has none
    Get {
        /// The key
        key: String,
        /// Take it from the nearest copy, which needs no quorum and may be old
        #[arg(long)]
        stale: bool,
    },
    /// Remove a key
    Del {
        /// The key
        key: String,
        #[command(flatten)]
        once: Once,
    },
    /// Give a key the NEW value if it has the OLD one, and fail if not
    #[command(
        allow_negative_numbers = true,
        override_usage = "dunlin kv cas KEY OLD NEW\n       dunlin kv cas KEY --absent NEW"
    )]
    Cas {
        /// The key
        key: String,
        /// OLD and NEW
        #[arg(required = true, num_args = 1..=2, hide = true)]
        values: Vec<OsString>,
        /// Only if the key has no value, in the place of OLD
        #[arg(long)]
        absent: bool,
        #[command(flatten)]
        once: Once,
    },
    /// List the keys with their values
    List {
        /// Only those that start with this
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Print the changes as they happen
    Watch {
        /// Only those of keys that start with this
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
        /// End after this many changes
        #[arg(long, value_name = "N")]
        count: Option<u64>,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Once {
    /// A name for this write. Repeated under the same name, it applies once
    #[arg(long, value_name = "NAME")]
    pub(crate) once: Option<String>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum RaftCommand {
    /// Show the leader, the voters and the learners
    Status,
    /// Make a node that keeps a copy a voter
    Promote {
        /// Its id, its name or the start of its id
        peer: String,
    },
    /// Take a voter or a learner out of the group
    Remove {
        /// Its id, its name or the start of its id
        peer: String,
    },
    /// Of two groups that formed apart, keep this node's. The other's data is put aside
    Keep,
}

#[derive(Debug, Subcommand)]
pub(crate) enum CatalogCommand {
    /// Have an item count on every node with `--catalog cluster`
    Add {
        /// The item
        id: ItemId,
        /// Its name for people
        #[arg(long)]
        title: Option<String>,
        /// The only content of it that counts, by its manifest hash or the start of one in `ls`
        #[arg(long, value_name = "HASH")]
        manifest: Option<HashPrefix>,
    },
    /// Have it count no more
    Remove {
        /// The item
        id: ItemId,
    },
    /// List the items that count
    List,
}
