//! Finds the cluster on the local network, by DNS-SD over mDNS.
//!
//! A node is an instance of `_dunlin._udp`. Anybody on the network can read its TXT record, and
//! forge one. A record therefore decides only whom to dial, and the swarm decides who is a member.

mod sightings;
mod txt;

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use mdns_sd::{ServiceDaemon, ServiceEvent};
use tokio::{
    sync::watch,
    time::{sleep, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use self::{
    sightings::Sightings,
    txt::{Advert, SERVICE},
};
use crate::{
    Discovery,
    pubsub::swarm::Swarm,
    transport::{InvalidSetting, PeerAddr, StartError, internal::check_settings},
};

/// The least time between two changes of the TXT record.
const LABEL_PAUSE: Duration = Duration::from_secs(1);
/// mdns-sd doubles the pause between its queries up to an hour, so networks that are linked later
/// would stay apart. Browsing anew this often keeps it to about two minutes.
const BROWSE_ANEW: Duration = Duration::from_secs(300);
/// The time between tries to start the responder.
const RESTART_PAUSE: Duration = Duration::from_secs(10);

/// The settings of a [`Lan`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    /// How often it looks for new interfaces and addresses, in whole seconds. Default: 2 s.
    pub interface_interval: Duration,
    /// How long a node that has neighbours leaves a newcomer to join by itself, at least. Shorter
    /// merges groups sooner, and has a whole room dial each newcomer. Default: 500 ms.
    pub grace: Duration,
    /// The time between two joins while it is alone. Default: 100 ms.
    pub join_pause: Duration,
    /// The longest time between tries of one peer. They begin a second apart. Default: 60 s.
    pub max_retry: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interface_interval: Duration::from_secs(2),
            grace: Duration::from_millis(500),
            join_pause: Duration::from_millis(100),
            max_retry: Duration::from_secs(60),
        }
    }
}

impl Config {
    fn check(&self) -> Result<(), InvalidSetting> {
        check_settings!("mDNS", self,
            period: [join_pause, max_retry],
            time: [grace],
        );
        Ok(())
    }
}

/// Advertises a node and joins the others of its cluster. Clones are cheap, and dropping the last
/// stops it.
#[derive(Debug, Clone)]
pub struct Lan {
    sight: watch::Receiver<Sight>,
    task: Arc<AbortOnDropHandle<()>>,
}

/// What mDNS shows now.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Sight {
    /// The other nodes that say they are of this cluster.
    pub peers: Vec<PeerAddr>,
    /// How many are of other clusters or versions.
    pub strangers: usize,
}

impl Lan {
    /// Starts. It must be called within a tokio runtime. A network that is missing is waited for.
    pub fn spawn<S: Swarm>(discovery: &Discovery<S>, config: Config) -> Result<Self, StartError> {
        config.check()?;
        let (discovery, (shown, sight)) = (discovery.clone(), watch::channel(Sight::default()));
        let task = tokio::spawn(async move {
            let mut last_problem = None;
            loop {
                let Err(problem) = run(&discovery, &config, &shown).await else { return };
                if last_problem.replace(problem.clone()).as_ref() != Some(&problem) {
                    tracing::warn!("mDNS does not work, and is tried again: {problem}");
                }
                sleep(RESTART_PAUSE).await;
            }
        });
        Ok(Self { sight, task: Arc::new(AbortOnDropHandle::new(task)) })
    }

    /// Who is on the network.
    pub fn sight(&self) -> Sight {
        self.sight.borrow().clone()
    }

    /// Withdraws the record and stops, for every clone.
    pub fn shutdown(&self) {
        self.task.abort();
    }
}

/// The responder's thread, which says goodbye and ends when this is dropped.
struct Responder(ServiceDaemon);

impl Drop for Responder {
    fn drop(&mut self) {
        self.0.shutdown().ok();
    }
}

/// It ends well only when the swarm has stopped.
async fn run<S: Swarm>(
    discovery: &Discovery<S>,
    config: &Config,
    shown: &watch::Sender<Sight>,
) -> Result<(), String> {
    let failed = |error: mdns_sd::Error| error.to_string();
    let responder = Responder(ServiceDaemon::new().map_err(failed)?);
    let seconds = config.interface_interval.as_secs().clamp(1, 3600) as u32;
    responder.0.set_ip_check_interval(seconds).map_err(failed)?;
    let advert = Advert::new(discovery.endpoint(), discovery.secret());
    tokio::select! {
        ended = advertise(&responder.0, &advert, discovery.labels()) => ended.map_err(failed),
        ended = browse(discovery, &advert, &responder.0, config, shown) => ended,
    }
}

async fn advertise(
    responder: &ServiceDaemon,
    advert: &Advert,
    mut labels: watch::Receiver<BTreeMap<String, String>>,
) -> Result<(), mdns_sd::Error> {
    loop {
        let service = advert.service(&labels.borrow_and_update())?;
        responder.register(service)?;
        sleep(LABEL_PAUSE).await;
        if labels.changed().await.is_err() {
            return Ok(());
        }
    }
}

async fn browse<S: Swarm>(
    discovery: &Discovery<S>,
    advert: &Advert,
    responder: &ServiceDaemon,
    config: &Config,
    shown: &watch::Sender<Sight>,
) -> Result<(), String> {
    let mut sightings = Sightings::new(config.clone(), rand::random(), Instant::now());
    let start = || responder.browse(SERVICE).map_err(|error| error.to_string());
    let (mut seen, mut anew) = (start()?, Instant::now() + BROWSE_ANEW);
    loop {
        if let Some(peer) = sightings.poll_join(discovery, Instant::now()) {
            tracing::debug!("joining {peer}, which is on the LAN");
            if discovery.swarm().join(vec![peer]).await.is_err() {
                return Ok(());
            }
        }
        tokio::select! {
            event = seen.recv_async() => match event.or(Err("its thread has ended"))? {
                ServiceEvent::ServiceResolved(service) => {
                    match advert.read(&service) {
                        Some(peer) => sightings.handle_seen(service.fullname, peer, Instant::now()),
                        None if advert.is_stranger(&service) => sightings.handle_stranger(service.fullname),
                        None => sightings.handle_gone(&service.fullname),
                    }
                }
                ServiceEvent::ServiceRemoved(_, name) => sightings.handle_gone(&name),
                _ => {}
            },
            () = sleep_until(anew.into()) => (seen, anew) = (start()?, Instant::now() + BROWSE_ANEW),
            () = sleep_until(sightings.poll_timeout().into()) => drop(shown.send_replace(sightings.sight())),
        }
    }
}
