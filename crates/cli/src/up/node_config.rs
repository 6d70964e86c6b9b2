//! What the settings of `up` mean for each layer of the node.

use std::{num::NonZeroU64, time::Duration};

use anyhow::{Result, anyhow};
use dunlin::{Config, identity::PeerName, library::Catalog, raft::Replica};

use super::{
    memory::STATE,
    settings::{CatalogSource, Settings},
};
use crate::data_dir::DataDir;

pub(super) fn from(settings: Settings, dir: &DataDir) -> Result<Config> {
    let mut config = Config::default();
    settings.reach.apply(&mut config).map_err(|error| anyhow!("in {STATE}: {error}"))?;
    config.network = settings.network.unwrap_or_default();
    config.port = settings.port.unwrap_or_default();
    config.profile.name = settings.name.or_else(PeerName::of_host);
    config.profile.role = settings.role.unwrap_or_default();
    config.profile.tags = settings.tags.unwrap_or_default();
    config.profile.location = settings.location;
    config.library.index_dir = Some(dir.file("index"));
    config.library.upload_limit = settings.upload_limit.and_then(NonZeroU64::new);
    config.library.download_limit = settings.download_limit.and_then(NonZeroU64::new);
    if let Some(CatalogSource::File(path)) = settings.catalog {
        Catalog::load(&path)
            .map_err(|error| anyhow!("{error}; to do without one, give --catalog none"))?;
        config.library.catalog_file = Some(path);
    }
    config.discovery.announce = settings.no_announcer != Some(true);
    let expect = settings.raft_expect.and_then(|count| count.try_into().ok());
    config.raft.replica = expect.map(|expect| Replica::new(dir.file("raft"), expect));
    if let Some(seconds) = settings.retention {
        config.pubsub.retention = Duration::from_secs(seconds.get().into());
    }
    if let Some(mib) = settings.retention_mib {
        config.pubsub.retention_bytes = usize::from(mib.get()).saturating_mul(1 << 20);
        // A longer repair has more messages wait for it, and releases them all at once.
        let more = config.pubsub.retention_bytes.saturating_sub(config.pubsub.held_bytes);
        config.pubsub.held_bytes += more;
        config.pubsub.subscriber_bytes = config.pubsub.subscriber_bytes.saturating_add(more);
    }
    Ok(config)
}
