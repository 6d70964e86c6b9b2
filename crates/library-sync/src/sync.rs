//! Drives the [`Lists`](crate::proto::Lists) of the other members.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    task::JoinSet,
    time::{sleep_until, timeout},
};

use crate::{
    Event, ItemId, discovery,
    identity::{PeerId, cbor},
    library::State,
    membership,
    proto::Summary,
    publish, pubsub,
    transport::PeerAddr,
    wire::{self, Hello, HelloAck, MAX_DELTA, Request, SUMMARY_KEY},
};

const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(30);
/// How many members a download asks for their lists before it chooses.
const REFRESH_PEERS: usize = 32;

pub(crate) async fn run(state: Arc<State>) {
    let mut announcements = state.discovery.events();
    let mut members = state.membership().events();
    let mut deltas = state.discovery.pubsub().subscribe(&wire::delta_topic());
    let (mut lists, mut fetches) = (state.lists.subscribe(), JoinSet::new());
    reconcile_all(&state);
    loop {
        state.lists.send_if_modified(|lists| {
            while let Some((peer, known)) = lists.poll_fetch(Instant::now()) {
                fetches.spawn(fetch(state.clone(), peer, known));
            }
            if lists.poll_changed() {
                state.reports.send(Event::PeerLibrariesChanged);
            }
            false
        });
        let deadline = lists.borrow_and_update().poll_timeout();
        let timer = async {
            sleep_until(deadline?.into()).await;
            Some(())
        };
        tokio::select! {
            Some(event) = announcements.next() => match event {
                discovery::Event::Changed(entry) => reconcile(&state, entry.addr.id()),
                discovery::Event::Expired(peer) => state.lists.send_modify(|l| l.handle_gone(peer)),
                _ => reconcile_all(&state),
            },
            Some(event) = members.next() => match event {
                membership::Event::MemberChanged(member) => reconcile(&state, member.id()),
                membership::Event::MemberForgotten(peer) => reconcile(&state, peer),
                membership::Event::NeighborUp(peer) => {
                    state.lists.send_modify(|lists| lists.handle_refresh(peer, Instant::now()));
                }
                membership::Event::NeighborDown(peer, _) => reconcile(&state, peer),
                membership::Event::Lagged => reconcile_all(&state),
                _ => {}
            },
            // A gap needs nothing: the author's announcement shows what was missed.
            Some(event) = deltas.next() => if let pubsub::Event::Message(message) = event {
                on_delta(&state, &message);
            },
            Ok(()) = lists.changed() => {}
            Some(_) = fetches.join_next() => {}
            Some(()) = timer => {}
        }
    }
}

/// Asks some members for their lists, the holders of `id` first. What was shared a moment ago is
/// then known, even if its announcement is still on its way.
pub(crate) async fn refresh(state: &State, id: &ItemId) {
    // A node that has just started may not know the members yet.
    sleep_until((state.started + state.config.refresh_timeout).into()).await;
    let mut members = state.membership().members();
    members.retain(|member| member.state.is_living() && member.id() != state.transport().id());
    state.lists.send_modify(|lists| {
        let holders: Vec<_> = lists.holders(id).map(|(addr, ..)| addr.id()).collect();
        members.sort_by_cached_key(|member| holders.binary_search(&member.id()).is_err());
        for member in members.into_iter().take(REFRESH_PEERS) {
            lists.handle_refresh(member.addr, Instant::now());
        }
    });
    let mut lists = state.lists.subscribe();
    let settled = lists.wait_for(|lists| lists.is_settled(Instant::now()));
    timeout(state.config.refresh_timeout, settled).await.ok();
}

fn on_delta(state: &State, message: &pubsub::Message) {
    if message.payload.len() <= MAX_DELTA
        && let Ok(delta) = cbor::decode(&message.payload)
    {
        state.lists.send_modify(|lists| lists.handle_delta(message.author, &delta, Instant::now()));
    }
}

/// Brings a peer's list in line with what membership and the directory say of it.
fn reconcile(state: &State, peer: PeerId) {
    let entry = state.discovery.entry(peer);
    let is_gone = state.membership().member(peer).map_or(entry.is_none(), |m| !m.state.is_living());
    if is_gone || !state.membership().admission().admits(peer) {
        state.lists.send_modify(|lists| lists.handle_gone(peer));
    } else if let Some(entry) = entry
        && let Some(Ok(summary)) = entry.data.get(SUMMARY_KEY).map(|bytes| cbor::decode(bytes))
    {
        state.lists.send_modify(|lists| lists.handle_summary(entry.addr, summary, Instant::now()));
    }
}

fn reconcile_all(state: &State) {
    state.lists.send_modify(|lists| {
        let silent: Vec<_> =
            lists.peers().filter(|p| state.discovery.entry(*p).is_none()).collect();
        silent.into_iter().for_each(|peer| lists.handle_gone(peer));
    });
    state.discovery.directory().iter().for_each(|entry| reconcile(state, entry.addr.id()));
}

async fn fetch(state: Arc<State>, peer: PeerAddr, known: Option<Summary>) {
    let summary = publish::with_ledger(&state, |ledger| ledger.summary()).await;
    let request = Request::Hello { hello: Hello::new(state.transport(), summary), known };
    state.reports.count(|counters| counters.hellos_sent += 1);
    let body = request.ask(state.transport(), &peer, SNAPSHOT_TIMEOUT).await.ok().flatten();
    let ack = body.and_then(|body| cbor::decode(&body).ok());
    let answer = ack.map(|HelloAck { hello, update }| (hello.summary, update));
    state.lists.send_modify(|lists| lists.handle_answer(peer.id(), answer, Instant::now()));
}
