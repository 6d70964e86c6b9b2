//! Settings that cannot work.

use std::time::Duration;

use dunlin::{
    Config, Node,
    identity::NodeKey,
    membership::{RegistryConfig, Store},
    transport::NetworkMode,
};

use crate::secret;

type Mistake = fn(&mut Config);

#[tokio::test]
async fn each_layer_refuses_to_start_and_names_the_setting() {
    let mistakes: [(Mistake, _); 8] = [
        (|c| c.transport.max_links = 0, "`max_links` of the transport cannot be 0"),
        (|c| c.membership.probe.interval = Duration::ZERO, "`interval` of the probes cannot be 0"),
        (|c| c.membership.score.as_mut().unwrap().explore = f64::NAN, "must be from 0 to 1"),
        (|c| c.store = Some(store_with_a_negative_weight()), "`hop_weight` of the registry"),
        (|c| c.pubsub.retention = Duration::MAX, "`retention` of the broadcast is over 136 years"),
        (|c| c.discovery.interval = Duration::ZERO, "`interval` of the announcer"),
        (|c| c.library.max_uploads = 0, "`max_uploads` of the library"),
        (|c| c.raft.heartbeat = Duration::ZERO, "`heartbeat` of the Raft store"),
    ];
    let library = tempfile::tempdir().unwrap();
    for (mistake, wanted) in mistakes {
        let mut config = Config::default();
        (config.network, config.library_dir) = (NetworkMode::Local, Some(library.path().into()));
        mistake(&mut config);
        let error = Node::spawn(&NodeKey::generate(), secret(), config).await.unwrap_err();
        assert!(error.to_string().contains(wanted), "{error}");
    }
}

fn store_with_a_negative_weight() -> Store {
    let mut config = RegistryConfig::default();
    config.hop_weight = -1.0;
    Store::in_memory(config)
}
