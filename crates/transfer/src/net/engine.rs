//! Starts the driver and the server.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use tokio_util::sync::CancellationToken;

use super::{
    command::{self, Commands, DownloadError, KnownHolder},
    download_handle::DownloadHandle,
    driver::Driver,
    provider::ContentProvider,
    server::Server,
    wire::{Content, SwarmFrame},
};
use crate::{
    config::Config,
    membership::Membership,
    proto::Patience,
    transport::{Channel, Listener, Service, ServiceTaken, Transport},
};

/// The largest message of a swarm. It has room for a bit for each chunk of the largest manifest.
const MAX_SWARM_FRAME: usize = 512 << 10;
/// How many bytes of a swarm's messages may wait for one peer.
const MAX_SWARM_BACKLOG: usize = 4 << 20;

/// The two services of an engine, once they are registered with the transport.
///
/// Engines talk to each other when the names of their services are equal. Several with different
/// names can run on one transport.
#[derive(Debug)]
pub struct EngineServices {
    request_service: &'static str,
    requests: Listener,
    swarms: Channel<SwarmFrame>,
}

impl EngineServices {
    /// Registers one service for the streams of requests, and one for the messages of swarms.
    pub fn register(
        transport: &Transport,
        request_service: &'static str,
        swarm_service: &'static str,
    ) -> Result<Self, ServiceTaken> {
        let requests = transport.listen(request_service)?;
        let mut service = Service::new(swarm_service);
        service.max_frame = MAX_SWARM_FRAME;
        service.max_backlog = MAX_SWARM_BACKLOG;
        Ok(Self { request_service, requests, swarms: transport.channel(service)? })
    }
}

/// Serves what a [`ContentProvider`] has, and downloads what it is told to. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Engine {
    driver: Commands,
    bytes_served: Arc<AtomicU64>,
}

impl Engine {
    /// Starts the tasks, which run until `stop`. The caller has checked `config`.
    pub fn spawn(
        membership: &Membership,
        EngineServices { request_service, requests, swarms }: EngineServices,
        provider: Arc<dyn ContentProvider>,
        config: &Config,
        stop: &CancellationToken,
    ) -> Self {
        let (commands, inbox) = command::channel();
        let bytes_served = Arc::new(AtomicU64::new(0));

        let server = Server::new(provider.clone(), commands.clone(), bytes_served.clone(), config);
        let serve = server.run(requests, membership.clone());
        tokio::spawn(stop.clone().run_until_cancelled_owned(serve));

        let membership = membership.clone();
        let driver = Driver::new(membership, provider, swarms, inbox, request_service, config);
        tokio::spawn(stop.clone().run_until_cancelled_owned(driver.run()));

        Self { driver: commands, bytes_served }
    }

    /// Begins a download of `content` from `holders`. Until its manifest is here, its progress
    /// shows `bytes_total` as its size.
    pub async fn download(
        &self,
        content: Content,
        bytes_total: u64,
        patience: Patience,
        holders: Vec<KnownHolder>,
    ) -> Result<DownloadHandle, DownloadError> {
        DownloadHandle::start(self.driver.clone(), content, bytes_total, patience, holders).await
    }

    /// How many bytes of chunks have been sent to other members.
    pub fn bytes_served(&self) -> u64 {
        self.bytes_served.load(Ordering::Relaxed)
    }
}
