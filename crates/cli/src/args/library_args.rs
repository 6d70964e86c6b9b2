//! The commands of the library. The doc comments here are their help text.

use std::path::PathBuf;

use clap::Subcommand;
use dunlin::library::{HashPrefix, ItemId, Version};

#[derive(Debug, Subcommand)]
pub(crate) enum LibraryCommand {
    /// Show the library, or switch it to another folder
    Library {
        /// The folder to switch to. It is created if need be, and the old one is left as it is
        dir: Option<PathBuf>,
        /// Print each change as it happens, until interrupted
        #[arg(long, conflicts_with = "dir")]
        watch: bool,
    },
    /// Offer a folder to the cluster
    Share(Share),
    /// List the items that the cluster offers
    Ls,
    /// Download or update an item
    Get(Get),
    /// Unpack a downloaded item into its local/, or update that. Your own files there are kept
    Install {
        /// The item's id
        id: ItemId,
        /// Let its archives expand to more than 200 times their size plus 1 GiB
        #[arg(long)]
        unlimited: bool,
    },
    /// Delete an item's local/
    Uninstall {
        /// The item's id
        id: ItemId,
        /// Delete the files that you added or changed there too, such as saved games
        #[arg(long)]
        force: bool,
    },
    /// Delete the whole folder of an item that is not installed
    Rm {
        /// The item's id
        id: ItemId,
        /// Delete it even if it was made, edited or shared here
        #[arg(long)]
        force: bool,
    },
    /// Stop what is being done to an item
    Cancel {
        /// The item's id
        id: ItemId,
        /// Delete what its download has fetched, instead of keeping it for the next try
        #[arg(long)]
        discard: bool,
    },
    /// Hash an item again, and fail if it is not what was downloaded or shared
    Verify {
        /// The item's id
        id: ItemId,
    },
}

#[derive(Debug, clap::Args)]
pub(crate) struct Share {
    /// The folder. It is copied into the library, unless it is already there
    pub(crate) path: PathBuf,
    /// The item's id [default: the folder's name]
    #[arg(long)]
    pub(crate) id: Option<ItemId>,
    /// The item's version [default: that in the folder's version.ini, or else today's date]
    #[arg(long, value_name = "V", value_parser = str::parse::<Version>)]
    pub(crate) version: Option<Version>,
    /// Replace an item of that id even if it was made or edited inside the library
    #[arg(long)]
    pub(crate) force: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Get {
    /// The item's id
    pub(crate) id: ItemId,
    /// Take the content whose hash starts so [default: that of the newest version]
    #[arg(long, value_name = "HASH")]
    pub(crate) manifest: Option<HashPrefix>,
    /// Replace the item even if it was made or edited here
    #[arg(long)]
    pub(crate) force: bool,
    /// How long to wait while there is no source
    #[arg(long, value_name = "SECONDS", default_value_t = 120)]
    pub(crate) wait: u64,
}
