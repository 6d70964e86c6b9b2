//! Drives the [`Lists`] of the other members, and answers when they ask for this node's list.

use std::{
    future,
    sync::Arc,
    time::{Duration, Instant},
};

use dunlin_transfer::internal::net::exchange;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{sleep_until, timeout},
};

use super::{
    copies::Lists,
    ledger::Ledger,
    publisher::OwnList,
    summary::{Summary, Update},
    wire::{
        Hello, HelloAck, ListRequest, MAX_DELTA, MAX_SNAPSHOT, SERVICE, SUMMARY_KEY, delta_topic,
    },
};
use crate::{
    discovery::{self, Discovery},
    event::Event,
    identity::{PeerId, cbor},
    item::ItemId,
    membership::{self, Membership},
    pubsub,
    reports::Reports,
    transport::{PeerAddr, Transport},
};

/// How long a member has to send its list.
const FETCH_TIMEOUT: Duration = Duration::from_secs(30);
/// How many members a download asks for their lists before it chooses a content.
const REFRESH_PEERS: usize = 32;

#[derive(Debug)]
pub(crate) struct ListSync {
    /// Every input wakes those who watch the lists, and [`run`](Self::run) among them.
    lists: watch::Sender<Lists>,
    own_list: OwnList,
    discovery: Discovery,
    reports: Arc<Reports>,
    started: Instant,
    refresh_timeout: Duration,
}

/// What the rest of the library calls.
impl ListSync {
    pub(crate) fn new(
        own_list: OwnList,
        discovery: Discovery,
        reports: Arc<Reports>,
        refresh_timeout: Duration,
    ) -> Self {
        let lists = watch::Sender::default();
        Self { lists, own_list, discovery, reports, started: Instant::now(), refresh_timeout }
    }

    /// The other members' lists, and word of each change to them.
    pub(crate) fn watch(&self) -> watch::Receiver<Lists> {
        self.lists.subscribe()
    }

    /// Asks some members for their lists, the holders of `id` first. What was shared a moment ago
    /// is then known, even if its announcement is still on its way.
    pub(crate) async fn refresh(&self, id: &ItemId) {
        // A node that has just started may not know the members yet.
        sleep_until((self.started + self.refresh_timeout).into()).await;

        let me = self.transport().id();
        let mut members = self.membership().members();
        members.retain(|member| member.state.is_living() && member.id() != me);
        self.lists.send_modify(|lists| {
            let holders: Vec<_> = lists.holders(id).map(|holder| holder.addr.id()).collect();
            members.sort_by_cached_key(|member| holders.binary_search(&member.id()).is_err());
            for member in members.into_iter().take(REFRESH_PEERS) {
                lists.handle_refresh(member.addr, Instant::now());
            }
        });

        let mut lists = self.watch();
        let settled = lists.wait_for(|lists| lists.is_settled(Instant::now()));
        timeout(self.refresh_timeout, settled).await.ok();
    }

    /// Answers a member that asks for this node's list, and returns the body of the answer.
    pub(crate) async fn answer(&self, from: PeerId, request: ListRequest) -> Vec<u8> {
        let ListRequest::Hello { hello, known } = request;
        // A peer speaks only for itself. The list of one that is no member would never be dropped.
        let is_member = self.membership().member(from).is_some_and(|peer| peer.state.is_living());
        if hello.addr.id() == from && is_member {
            let now = Instant::now();
            self.lists.send_modify(|lists| lists.handle_hello(hello.addr, hello.summary, now));
        }

        let read = |ledger: &Ledger| (ledger.summary(), ledger.update_for(known));
        let (summary, update) = self.own_list.when_current(read).await;
        let ack = HelloAck { hello: Hello::new(self.transport(), summary), update };
        let bytes = cbor::encode(&ack);
        match ack.update {
            Update::Nothing => {}
            Update::Delta(_) => self.reports.count_delta(bytes.len()),
            Update::Snapshot(_) => self.reports.counters().snapshots_sent += 1,
        }
        bytes
    }
}

/// The task.
impl ListSync {
    /// Feeds the state machine with what the layers below hear, and makes the fetches that it asks for.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut announcements = self.discovery.events();
        let mut members = self.membership().events();
        let mut deltas = self.discovery.pubsub().subscribe(&delta_topic());
        let mut lists = self.watch();
        let mut fetches = JoinSet::new();
        self.reconcile_all();
        loop {
            self.poll_outputs(&mut fetches);
            let next_fetch = lists.borrow_and_update().poll_timeout();
            let timer = async {
                match next_fetch {
                    Some(time) => sleep_until(time.into()).await,
                    None => future::pending().await,
                }
            };
            tokio::select! {
                Some(event) = announcements.next() => self.handle_discovery_event(event),
                Some(event) = members.next() => self.handle_membership_event(event),
                Some(event) = deltas.next() => self.handle_pubsub_event(event),
                Ok(()) = lists.changed() => {}
                Some(_) = fetches.join_next() => {}
                () = timer => {}
            }
        }
    }

    fn poll_outputs(self: &Arc<Self>, fetches: &mut JoinSet<()>) {
        self.lists.send_if_modified(|lists| {
            while let Some((peer, known)) = lists.poll_fetch(Instant::now()) {
                fetches.spawn(self.clone().fetch(peer, known));
            }
            if lists.poll_changed() {
                self.reports.send(Event::PeerLibrariesChanged);
            }
            // Polling changes no list. Waking the watchers would wake this very task, for ever.
            false
        });
    }

    fn handle_discovery_event(&self, event: discovery::Event) {
        match event {
            discovery::Event::Changed(entry) => self.reconcile(entry.addr.id()),
            discovery::Event::Expired(peer) => self.forget(peer),
            // Events were dropped, or this one is of a kind that may concern anybody.
            _ => self.reconcile_all(),
        }
    }

    fn handle_membership_event(&self, event: membership::Event) {
        match event {
            membership::Event::MemberChanged(member) => self.reconcile(member.id()),
            membership::Event::MemberForgotten(peer) | membership::Event::NeighborDown(peer, _) => {
                self.reconcile(peer);
            }
            // A node that joins thus has some lists at once, before any announcement has come.
            membership::Event::NeighborUp(addr) => {
                self.lists.send_modify(|lists| lists.handle_refresh(addr, Instant::now()));
            }
            membership::Event::Lagged => self.reconcile_all(),
            _ => {}
        }
    }

    /// A gap in the deltas needs nothing, since the author's announcement shows what was missed.
    fn handle_pubsub_event(&self, event: pubsub::Event) {
        if let pubsub::Event::Message(message) = event
            && message.payload.len() <= MAX_DELTA
            && let Ok(delta) = cbor::decode(&message.payload)
        {
            let now = Instant::now();
            self.lists.send_modify(|lists| lists.handle_delta(message.author, &delta, now));
        }
    }

    /// Brings a peer's list in line with what the member list and the directory say of that peer.
    fn reconcile(&self, peer: PeerId) {
        let entry = self.discovery.entry(peer);
        let is_gone = match self.membership().member(peer) {
            Some(member) => !member.state.is_living(),
            // A peer's announcement may come before its record as a member.
            None => entry.is_none(),
        };
        if is_gone || !self.membership().admission().admits(peer) {
            self.forget(peer);
        } else if let Some(entry) = entry
            && let Some(bytes) = entry.data.get(SUMMARY_KEY)
            && let Ok(summary) = cbor::decode(bytes)
        {
            let now = Instant::now();
            self.lists.send_modify(|lists| lists.handle_summary(entry.addr, summary, now));
        }
    }

    fn reconcile_all(&self) {
        self.lists.send_modify(|lists| {
            let is_silent = |peer: &PeerId| self.discovery.entry(*peer).is_none();
            let silent: Vec<_> = lists.peers().filter(is_silent).collect();
            for peer in silent {
                lists.handle_gone(peer);
            }
        });
        for entry in self.discovery.directory() {
            self.reconcile(entry.addr.id());
        }
    }

    fn forget(&self, peer: PeerId) {
        self.lists.send_modify(|lists| lists.handle_gone(peer));
    }

    async fn fetch(self: Arc<Self>, peer: PeerAddr, known: Option<Summary>) {
        let ack = self.ask(&peer, known).await;
        let answer = ack.map(|HelloAck { hello, update }| (hello.summary, update));
        self.lists.send_modify(|lists| lists.handle_answer(peer.id(), answer, Instant::now()));
    }

    async fn ask(&self, peer: &PeerAddr, known: Option<Summary>) -> Option<HelloAck> {
        let summary = self.own_list.when_current(Ledger::summary).await;
        let request = ListRequest::Hello { hello: Hello::new(self.transport(), summary), known };
        self.reports.counters().hellos_sent += 1;

        let stream = self.transport().open(peer, SERVICE).await.ok()?;
        let body = exchange(stream, &request, MAX_SNAPSHOT, FETCH_TIMEOUT).await.ok()??;
        cbor::decode(&body).ok()
    }

    fn membership(&self) -> &Membership {
        self.discovery.pubsub().membership()
    }

    fn transport(&self) -> &Transport {
        self.membership().transport()
    }
}
