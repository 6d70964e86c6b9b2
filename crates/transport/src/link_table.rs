//! The table of links: which peers are connected, which may be, and whose links are held open.
//!
//! The table keeps these invariants:
//!
//! - A peer has at most one link in it.
//! - Every open link is to a peer that the current [`Admission`] policy admits.
//! - A closed link stays until its end has been announced to the channels, so that the peer's next
//!   link can find it and wait for that.
//! - Once the table is closed, it is empty and takes no more links.

use std::{
    collections::{HashMap, hash_map::Entry},
    fmt,
    sync::{Arc, Mutex, MutexGuard},
};

use dunlin_identity::PeerId;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{LinkInfo, Refusal, link::Link};

/// Decides which of the peers that prove the secret may connect.
///
/// It is called while the transport holds a lock. So it must answer at once, and must not call the
/// transport.
pub trait Admission: Send + Sync + 'static {
    /// Whether `peer` may connect, and be dialled.
    fn admits(&self, peer: PeerId) -> bool;
}

impl<F: Fn(PeerId) -> bool + Send + Sync + 'static> Admission for F {
    fn admits(&self, peer: PeerId) -> bool {
        self(peer)
    }
}

type Links = HashMap<PeerId, Arc<Link>>;

pub(crate) struct LinkTable {
    /// A `watch` channel serves as the lock, so that a dial can wait for a link to appear.
    links: watch::Sender<Links>,
    max_links: usize,
    admission: watch::Sender<Arc<dyn Admission>>,
    /// How many [`Hold`]s each peer has. A peer can be held before it is connected.
    holds: Mutex<HashMap<PeerId, usize>>,
    closed: CancellationToken,
}

/// What [`LinkTable::insert`] did with a link.
pub(crate) enum Insertion {
    /// It is the peer's link from here on. The link that it `replaced` may still be open.
    Added { replaced: Option<Arc<Link>> },
    /// It is not needed, because it duplicates the peer's link or because the table is closed.
    NotNeeded,
}

impl LinkTable {
    pub(crate) fn new(max_links: usize) -> Self {
        Self {
            links: watch::Sender::default(),
            max_links,
            admission: watch::Sender::new(Arc::new(|_| true)),
            holds: Mutex::default(),
            closed: CancellationToken::new(),
        }
    }

    /// The link to `peer`, if there is one and it is open.
    pub(crate) fn get(&self, peer: PeerId) -> Option<Arc<Link>> {
        self.links.borrow().get(&peer).filter(|link| link.is_open()).cloned()
    }

    /// Waits until there is an open link to `peer`.
    pub(crate) async fn wait_for(&self, peer: PeerId) -> Arc<Link> {
        // Subscribing before the first look means that no insertion can be missed.
        let mut changes = self.links.subscribe();
        loop {
            if let Some(link) = self.get(peer) {
                return link;
            }
            changes.changed().await.expect("`self` holds the sender");
        }
    }

    /// What each connected peer said about itself.
    pub(crate) fn infos(&self) -> Vec<LinkInfo> {
        let links = self.links.borrow();
        links.values().filter(|link| link.is_open()).map(|link| link.info.clone()).collect()
    }

    /// Makes `link` the link to its peer, unless the peer has an open link for which `prefer_old`
    /// is true.
    pub(crate) fn insert(
        &self,
        link: &Arc<Link>,
        prefer_old: impl Fn(&Link) -> bool,
    ) -> Result<Insertion, Refusal> {
        let mut result = Ok(Insertion::NotNeeded);
        self.links.send_if_modified(|links| {
            result = self.insert_locked(links, link, prefer_old);
            matches!(result, Ok(Insertion::Added { .. }))
        });
        result
    }

    fn insert_locked(
        &self,
        links: &mut Links,
        link: &Arc<Link>,
        prefer_old: impl Fn(&Link) -> bool,
    ) -> Result<Insertion, Refusal> {
        // `set_admission` and `close` first change their state and then go through the links. With
        // both checks under the lock, a link either fails them here or is seen there.
        self.check_admission(link.peer())?;
        if self.closed.is_cancelled() {
            return Ok(Insertion::NotNeeded);
        }

        match links.get(&link.peer()) {
            Some(old) if old.is_open() && prefer_old(old) => return Ok(Insertion::NotNeeded),
            None if links.len() >= self.max_links => self.evict_oldest(links)?,
            _ => {}
        }

        let replaced = links.insert(link.peer(), link.clone());
        Ok(Insertion::Added { replaced })
    }

    /// Closes the oldest link that nobody holds. If a full table refused newcomers instead, one
    /// member with many keys could keep everybody else out.
    fn evict_oldest(&self, links: &Links) -> Result<(), Refusal> {
        let unheld = links.values().filter(|link| link.is_open() && !self.is_held(link.peer()));
        let oldest = unheld.max_by_key(|link| link.age()).ok_or(Refusal::Busy)?;
        oldest.close();
        Ok(())
    }

    /// Takes out this very link. A newer link to the same peer stays.
    pub(crate) fn remove(&self, link: &Arc<Link>) {
        self.links.send_modify(|links| links.retain(|_, other| !Arc::ptr_eq(other, link)));
    }

    pub(crate) fn check_admission(&self, peer: PeerId) -> Result<(), Refusal> {
        if self.admission.borrow().admits(peer) { Ok(()) } else { Err(Refusal::NotAllowed) }
    }

    /// Replaces the policy, and refuses the connected peers that the new one does not admit.
    pub(crate) fn set_admission(&self, policy: impl Admission) {
        self.admission.send_replace(Arc::new(policy));
        for link in self.links.borrow().values() {
            if let Err(refusal) = self.check_admission(link.peer()) {
                link.refuse(refusal);
            }
        }
    }

    pub(crate) fn hold(self: &Arc<Self>, peer: PeerId) -> Hold {
        *self.holds().entry(peer).or_default() += 1;
        Hold { table: self.clone(), peer }
    }

    pub(crate) fn is_held(&self, peer: PeerId) -> bool {
        self.holds().contains_key(&peer)
    }

    fn release(&self, peer: PeerId) {
        if let Entry::Occupied(mut count) = self.holds().entry(peer) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }

        // The holder's last bytes may still be on their way. Marking the link as used gives them
        // at least one whole `linger` before it can be closed as idle.
        if let Some(link) = self.get(peer) {
            link.mark_used();
        }
    }

    fn holds(&self) -> MutexGuard<'_, HashMap<PeerId, usize>> {
        self.holds.lock().expect("no holder panics")
    }

    /// Runs `task` until the table closes.
    pub(crate) fn spawn_until_closed(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(task));
    }

    /// Closes every link, and stops the tasks of [`spawn_until_closed`](Self::spawn_until_closed).
    pub(crate) fn close(&self) {
        self.closed.cancel();
        for link in self.links.send_replace(HashMap::new()).values() {
            link.close();
        }
    }
}

/// Keeps a connection from being closed as idle, until it is dropped.
pub struct Hold {
    table: Arc<LinkTable>,
    peer: PeerId,
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.table.release(self.peer);
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Hold").field(&self.peer).finish()
    }
}

/// Closes the table when it is dropped.
///
/// The application's transports and channels share one. Tasks hold only the table, so they do not
/// keep a transport running that nobody can use.
pub(crate) struct CloseOnDrop(pub(crate) Arc<LinkTable>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}
