//! Runs the mDNS daemon: it registers this node's record, and feeds [`Sightings`] with the others'.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use mdns_sd::{ServiceDaemon, ServiceEvent};
use tokio::{
    sync::watch,
    time::{sleep, sleep_until},
};

use super::{
    lan_config::Config,
    sightings::{Sight, Sightings},
    txt::{Instance, SERVICE},
};
use crate::{Discovery, pubsub::swarm::Swarm};

/// The least time between two changes of the TXT record.
const LABEL_PAUSE: Duration = Duration::from_secs(1);
/// How often browsing starts again. mdns-sd doubles the pause between its queries up to an hour, so
/// networks that are linked later would stay apart. This keeps the pause to about two minutes.
const BROWSE_INTERVAL: Duration = Duration::from_secs(300);
/// The time between tries to start the daemon.
const RESTART_PAUSE: Duration = Duration::from_secs(10);
/// The longest time between two looks at the interfaces, whatever the settings say.
const MAX_INTERFACE_SECONDS: u64 = 3600;

/// Why mDNS has stopped working.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Daemon(#[from] mdns_sd::Error),
    #[error("its thread has ended")]
    ThreadEnded,
}

/// The daemon's thread, which withdraws the record and ends when this is dropped.
struct Daemon(ServiceDaemon);

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.shutdown().ok();
    }
}

/// Runs until the swarm stops, and starts the daemon again whenever it fails.
pub(super) async fn run<S: Swarm>(
    discovery: Discovery<S>,
    config: Config,
    sight: watch::Sender<Sight>,
) {
    let mut last_problem = None;
    while let Err(failure) = run_daemon(&discovery, &config, &sight).await {
        // A problem that lasts is logged only once.
        let problem = failure.to_string();
        if last_problem.as_ref() != Some(&problem) {
            tracing::warn!("mDNS does not work, and is tried again: {problem}");
            last_problem = Some(problem);
        }
        sleep(RESTART_PAUSE).await;
    }
}

/// Runs one daemon. It returns `Ok` only when the swarm has stopped.
async fn run_daemon<S: Swarm>(
    discovery: &Discovery<S>,
    config: &Config,
    sight: &watch::Sender<Sight>,
) -> Result<(), Failure> {
    let daemon = Daemon(ServiceDaemon::new()?);
    let seconds = config.interface_interval.as_secs().clamp(1, MAX_INTERFACE_SECONDS);
    daemon.0.set_ip_check_interval(seconds as u32)?;

    let own = Instance::of_endpoint(discovery.endpoint(), discovery.secret());
    tokio::select! {
        result = register(&daemon.0, &own, discovery.labels()) => result,
        result = browse(discovery, &own, &daemon.0, config, sight) => result,
    }
}

/// Registers this node's record, and does so again whenever its labels change.
async fn register(
    daemon: &ServiceDaemon,
    own: &Instance,
    mut labels: watch::Receiver<BTreeMap<String, String>>,
) -> Result<(), Failure> {
    loop {
        // Registering the same name again replaces the record.
        let service = own.service(&labels.borrow_and_update())?;
        daemon.register(service)?;
        // Every change is multicast to the whole network, so quick changes are sent as one.
        sleep(LABEL_PAUSE).await;
        if labels.changed().await.is_err() {
            return Ok(());
        }
    }
}

/// Watches the other nodes' records, and joins the peers that [`Sightings`] picks.
async fn browse<S: Swarm>(
    discovery: &Discovery<S>,
    own: &Instance,
    daemon: &ServiceDaemon,
    config: &Config,
    sight: &watch::Sender<Sight>,
) -> Result<(), Failure> {
    let mut sightings = Sightings::new(config.clone(), rand::random(), Instant::now());
    let mut events = daemon.browse(SERVICE)?;
    let mut next_browse = Instant::now() + BROWSE_INTERVAL;
    loop {
        if let Some(peer) = sightings.poll_join(discovery, Instant::now()) {
            tracing::debug!("joining {peer}, which is on the LAN");
            if discovery.swarm().join(vec![peer]).await.is_err() {
                return Ok(());
            }
        }

        tokio::select! {
            event = events.recv_async() => {
                on_event(event.or(Err(Failure::ThreadEnded))?, own, &mut sightings);
            }
            () = sleep_until(next_browse.into()) => {
                events = daemon.browse(SERVICE)?;
                next_browse = Instant::now() + BROWSE_INTERVAL;
            }
            () = sleep_until(sightings.poll_timeout().into()) => {
                sight.send_replace(sightings.sight());
            }
        }
    }
}

fn on_event(event: ServiceEvent, own: &Instance, sightings: &mut Sightings) {
    match event {
        ServiceEvent::ServiceResolved(service) => {
            if own.is_stranger(&service) {
                sightings.handle_stranger(service.fullname);
            } else if let Some(peer) = own.read_peer(&service) {
                sightings.handle_seen(service.fullname, peer, Instant::now());
            } else {
                // This is the node's own record, or one without a usable id or address.
                sightings.handle_gone(&service.fullname);
            }
        }
        ServiceEvent::ServiceRemoved(_, name) => sightings.handle_gone(&name),
        _ => {}
    }
}
