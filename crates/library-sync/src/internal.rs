//! Items for the simulator and the golden tests.
//!
//! They are outside the promise that public items stay: any release may change or remove them.

use dunlin_transfer::internal::{
    disk::Versioned,
    manifest::{FileSystem, Manifest},
    net::{ContentRequest, ManifestBody, Reply, SwarmFrame},
};

use crate::{
    convention::{self, Intent, ItemRules, Receipt},
    identity::{
        cbor,
        internal::format::{Format, Rewritten},
    },
    index::{CacheBody, CacheHead},
    installer::Inventory,
    lists::{Delta, HelloAck, ListRequest, SERVICE, Summary},
    serving::SWARM_SERVICE,
};

/// The state machines of the members' lists of items.
pub mod proto {
    pub use crate::lists::{Delta, Ledger, Lists, Snapshot, Summary, Update};
}

/// What a library reads from peers.
pub const FORMATS: &[Format] = &[
    Format { name: SERVICE, rewrite: rewrite_request },
    Format::cbor::<Reply>("reply"),
    Format::cbor::<HelloAck>("list"),
    Format { name: "manifest", rewrite: rewrite_manifest },
    Format::cbor::<Summary>("summary"),
    Format::cbor::<Delta>("delta"),
    Format::cbor::<SwarmFrame>(SWARM_SERVICE),
];

/// What this crate reads from the disk.
pub const STORED_FORMATS: &[Format] = &[
    Format::stored::<Receipt>("receipt"),
    Format::stored::<Intent>("intent"),
    Format::cbor::<Versioned<Inventory>>("inventory"),
    Format::cbor::<CacheHead>("index-head"),
    Format::cbor::<CacheBody>("index-body"),
];

/// Reads a request as the server does: first as one about content, and then as one for the list.
fn rewrite_request(bytes: &[u8]) -> Rewritten {
    match cbor::decode::<ContentRequest>(bytes) {
        Ok(request) => Ok(cbor::encode(&request)),
        Err(_) => Ok(cbor::encode(&cbor::decode::<ListRequest>(bytes)?)),
    }
}

/// Reads a manifest, and checks it for the strictest file system.
fn rewrite_manifest(bytes: &[u8]) -> Rewritten {
    let manifest = Manifest::new(cbor::decode::<ManifestBody>(bytes)?.entries.into_owned());
    let strictest = FileSystem { folds_names: true, windows: true };
    convention::check_has_sentinel(&manifest).map_err(|flaw| flaw.reason)?;
    manifest.check(&ItemRules, strictest).map_err(|flaw| flaw.reason)?;
    Ok(cbor::encode(&ManifestBody { entries: manifest.entries().into() }))
}
