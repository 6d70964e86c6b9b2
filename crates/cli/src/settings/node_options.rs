//! What the settings of `up` mean for each layer of the node.

use std::{
    num::{NonZeroU8, NonZeroU64},
    time::Duration,
};

use anyhow::{Result, anyhow};
use dunlin::{
    Config, OpenOptions, identity::PeerName, internal::STATE_FILE, library::Catalog, pubsub,
};

use super::values::{CatalogSource, Settings};

const MIB: usize = 1 << 20;

/// The layers' settings. Whatever `settings` leaves unset has its default.
pub(super) fn config(settings: &Settings) -> Result<Config> {
    let mut config = Config::default();
    config.network = settings.network.unwrap_or_default();
    config.port = settings.port.unwrap_or_default();
    // The flags and the file have been checked, so a bad value is a remembered one.
    settings.reach.apply(&mut config).map_err(|error| anyhow!("in {STATE_FILE}: {error}"))?;
    config.discovery.announce = settings.no_announcer != Some(true);

    config.profile.name = settings.name.clone().or_else(PeerName::of_host);
    config.profile.role = settings.role.unwrap_or_default();
    config.profile.tags = settings.tags.clone().unwrap_or_default();
    config.profile.location = settings.location;

    config.library_dir = settings.library.clone();
    config.library.upload_limit = settings.upload_limit.and_then(NonZeroU64::new);
    config.library.download_limit = settings.download_limit.and_then(NonZeroU64::new);
    if let Some(CatalogSource::File(path)) = &settings.catalog {
        // A remembered file may have gone bad since. The library would then run with no item at all.
        Catalog::load(path)
            .map_err(|error| anyhow!("{error}; to do without one, give --catalog none"))?;
        config.library.catalog_file = Some(path.clone());
    }

    if let Some(seconds) = settings.retention {
        config.pubsub.retention = Duration::from_secs(seconds.get().into());
    }
    if let Some(mib) = settings.retention_mib {
        set_retention_bytes(&mut config.pubsub, usize::from(mib.get()).saturating_mul(MIB));
    }
    Ok(config)
}

/// Adds the settings whose files are in the data folder to `config`.
pub(super) fn open_options(settings: &Settings, config: Config) -> OpenOptions {
    let mut options = OpenOptions::new(config);
    if let Some(expect) = settings.raft_expect.and_then(NonZeroU8::new) {
        options = options.raft_replica(expect);
    }
    if let Some(CatalogSource::Cluster) = settings.catalog {
        options = options.follow_catalog();
    }
    options
}

fn set_retention_bytes(config: &mut pubsub::Config, bytes: usize) {
    config.retention_bytes = bytes;
    // With a longer retention a repair can take longer. More messages then wait for it, and they are
    // all released to the subscribers at once, so both of those buffers grow too.
    let growth = bytes.saturating_sub(config.held_bytes);
    config.held_bytes += growth;
    config.subscriber_bytes = config.subscriber_bytes.saturating_add(growth);
}
