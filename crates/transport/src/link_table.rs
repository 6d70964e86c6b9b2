//! The table of connections, which the handle and its tasks share.

use std::{
    collections::{HashMap, hash_map::Entry},
    fmt,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use dunlin_identity::{ClusterSecret, DerivedKey, NodeKey, PeerId};
use iroh::{Endpoint, endpoint::Connection};
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    Admission, Config, LinkError, Refusal, Refused, accept::Unproven, addr::peer_id, dial::Dials,
    error::DONE, frame::FrameError, link::Link, service::Inlets,
};

/// Each kind of refusal is logged at most this often, so that strangers cannot fill the log.
const WARN_INTERVAL: Duration = Duration::from_secs(10);

/// Keeps a connection from being closed as idle, until it is dropped.
#[derive(Debug)]
pub struct Hold(Arc<Shared>, PeerId);

impl Drop for Hold {
    fn drop(&mut self) {
        if let Entry::Occupied(mut holds) = self.0.ledger().holds.entry(self.1) {
            *holds.get_mut() -= 1;
            if *holds.get() == 0 {
                holds.remove();
            }
        }
        // What was sent last gets the whole of `linger` to arrive.
        if let Some(link) = self.0.open_link(self.1) {
            link.mark_used();
        }
    }
}

pub(crate) struct Shared {
    pub(crate) endpoint: Endpoint,
    pub(crate) key: NodeKey,
    pub(crate) proof_key: DerivedKey,
    pub(crate) instance: u64,
    pub(crate) config: Config,
    pub(crate) services: Inlets,
    pub(crate) dials: Dials,
    pub(crate) unproven: Unproven,
    pub(crate) secret: ClusterSecret,
    /// A closed link stays until its end has been announced, so that its successor can wait for it.
    pub(crate) links: watch::Sender<HashMap<PeerId, Arc<Link>>>,
    pub(crate) admission: watch::Sender<Arc<dyn Admission>>,
    ledger: Mutex<Ledger>,
    pub(crate) refusals: broadcast::Sender<Refused>,
    closed: CancellationToken,
}

#[derive(Default)]
struct Ledger {
    holds: HashMap<PeerId, usize>,
    last_warned: HashMap<(Refusal, bool), Instant>,
}

impl Shared {
    pub(crate) fn new(endpoint: Endpoint, secret: ClusterSecret, config: Config) -> Arc<Self> {
        Arc::new(Self {
            key: NodeKey::from_bytes(&endpoint.secret_key().to_bytes()),
            proof_key: secret.derive("dunlin 1 connection proof"),
            instance: rand::random(),
            endpoint,
            secret,
            config,
            services: Inlets::default(),
            dials: Dials::default(),
            unproven: Unproven::default(),
            links: watch::Sender::default(),
            admission: watch::Sender::new(Arc::new(|_| true)),
            ledger: Mutex::default(),
            refusals: broadcast::Sender::new(64),
            closed: CancellationToken::new(),
        })
    }

    /// Runs `task` until the transport closes.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn close(&self) {
        self.closed.cancel();
        self.links.send_replace(HashMap::new()).values().for_each(|link| link.close());
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("no holder panics")
    }

    pub(crate) fn hold(self: &Arc<Self>, peer: PeerId) -> Hold {
        *self.ledger().holds.entry(peer).or_default() += 1;
        Hold(self.clone(), peer)
    }

    pub(crate) fn is_held(&self, peer: PeerId) -> bool {
        self.ledger().holds.contains_key(&peer)
    }

    pub(crate) fn check_admission(&self, peer: PeerId) -> Result<(), Refusal> {
        if self.admission.borrow().admits(peer) { Ok(()) } else { Err(Refusal::NotAllowed) }
    }

    pub(crate) fn open_link(&self, peer: PeerId) -> Option<Arc<Link>> {
        self.links.borrow().get(&peer).filter(|link| link.is_open()).cloned()
    }

    /// Waits until there is a connection to `peer`.
    pub(crate) async fn linked(&self, peer: PeerId) -> Arc<Link> {
        let mut changes = self.links.subscribe();
        loop {
            if let Some(link) = self.open_link(peer) {
                return link;
            }
            changes.changed().await.expect("`self` holds the sender");
        }
    }

    /// Makes `link` the connection to its peer, and says so, unless the present one `is_twin`.
    pub(crate) fn install(
        self: &Arc<Self>,
        link: &Arc<Link>,
        is_twin: impl Fn(&Link) -> bool,
    ) -> Result<bool, Refusal> {
        let mut result = Ok(false);
        self.links.send_if_modified(|links| {
            // Asked under the lock, so that neither a new policy nor a close can miss this link.
            result = self.check_admission(link.peer()).and(match links.get(&link.peer()) {
                _ if self.closed.is_cancelled() => Ok(false),
                Some(old) => Ok(!(old.is_open() && is_twin(old))),
                None if links.len() < self.config.max_links => Ok(true),
                None => self.make_room(links).then_some(true).ok_or(Refusal::Busy),
            });
            if result == Ok(true) {
                let previous = links.insert(link.peer(), link.clone());
                self.spawn(link.clone().run(self.clone(), previous));
            }
            result == Ok(true)
        });
        result
    }

    /// Closes the oldest connection that nobody holds, so that a crowd of keys keeps nobody out.
    fn make_room(&self, links: &HashMap<PeerId, Arc<Link>>) -> bool {
        let spare = links.values().filter(|link| link.is_open() && !self.is_held(link.peer()));
        spare.max_by_key(|link| link.age()).map(|link| link.close()).is_some()
    }

    pub(crate) fn uninstall(&self, link: &Arc<Link>) {
        self.links.send_modify(|links| links.retain(|_, other| !Arc::ptr_eq(other, link)));
    }

    /// Closes a connection whose handshake failed, and says what happened.
    pub(crate) fn abort_handshake(&self, conn: &Connection, error: FrameError) -> LinkError {
        let error = match error {
            FrameError::Refused(refusal) => {
                conn.close(refusal.code(), refusal.to_string().as_bytes());
                LinkError::RefusedHere(refusal)
            }
            FrameError::Ended => {
                let reason = conn.close_reason();
                conn.close(DONE, b"done");
                reason.map_or(LinkError::Closed, LinkError::from)
            }
        };
        self.report(peer_id(conn.remote_id()), &error);
        error
    }

    /// Tells the log and the application, if `error` is a refusal.
    pub(crate) fn report(&self, peer: PeerId, error: &LinkError) {
        let (reason, by_peer) = match *error {
            LinkError::RefusedByPeer(reason) => (reason, true),
            LinkError::RefusedHere(reason) => (reason, false),
            _ => return,
        };
        self.refusals.send(Refused { peer, reason, by_peer }).ok();
        let last_warned = &mut self.ledger().last_warned;
        last_warned.retain(|_, at| at.elapsed() < WARN_INTERVAL);
        if let Entry::Vacant(entry) = last_warned.entry((reason, by_peer)) {
            entry.insert(Instant::now());
            let who = if by_peer { "refused by" } else { "refused" };
            tracing::warn!("{who} {}: {reason}", peer.short());
        }
    }
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transport").field(&self.key.id()).finish()
    }
}
