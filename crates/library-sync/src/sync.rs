//! Announces this library's summary, and drives the [`Lists`](crate::lists::Lists) of the others.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    task::JoinSet,
    time::{sleep_until, timeout},
};

use crate::{
    ItemId, discovery,
    hash::Digest,
    identity::{PeerId, cbor},
    library::State,
    membership,
    transport::PeerAddr,
    wire::{Request, SUMMARY_KEY, Snapshot},
};

const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(30);
/// How many members a download asks for their lists before it chooses.
const REFRESH_PEERS: usize = 32;

pub(crate) async fn run(state: Arc<State>) {
    let mut announcements = state.discovery.events();
    let mut members = state.membership().events();
    let (mut items, mut lists) = (state.index.items.subscribe(), state.lists.subscribe());
    let mut fetches = JoinSet::new();
    announce(&state);
    reconcile_all(&state);
    loop {
        state.lists.send_if_modified(|lists| {
            while let Some((peer, known)) = lists.poll_fetch(Instant::now()) {
                fetches.spawn(fetch(state.clone(), peer, known));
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
                membership::Event::Lagged => reconcile_all(&state),
                _ => {}
            },
            Ok(()) = items.changed() => announce(&state),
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
        let holders: Vec<_> = lists.holders(id).map(|(addr, _)| addr.id()).collect();
        members.sort_by_cached_key(|member| holders.binary_search(&member.id()).is_err());
        for member in members.into_iter().take(REFRESH_PEERS) {
            lists.handle_refresh(member.addr, Instant::now());
        }
    });
    let mut lists = state.lists.subscribe();
    let settled = lists.wait_for(|lists| lists.is_settled(Instant::now()));
    timeout(state.config.refresh_timeout, settled).await.ok();
}

fn announce(state: &State) {
    let summary = cbor::encode(&state.index.snapshot().summary());
    if let Err(error) = state.discovery.set_data(SUMMARY_KEY, summary) {
        tracing::warn!("cannot announce the library: {error}");
    }
}

/// Brings a peer's list in line with what membership and the directory say of it.
fn reconcile(state: &State, peer: PeerId) {
    let is_gone = state.membership().member(peer).is_some_and(|member| !member.state.is_living());
    if is_gone || !state.membership().admission().admits(peer) {
        state.lists.send_modify(|lists| lists.handle_gone(peer));
    } else if let Some(entry) = state.discovery.entry(peer)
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

async fn fetch(state: Arc<State>, peer: PeerAddr, known: Option<Digest>) {
    let answer = Request::Snapshot { known }.ask(state.transport(), &peer, SNAPSHOT_TIMEOUT).await;
    let snapshot = match answer {
        Ok(Some(body)) => cbor::decode(&body).ok().filter(Snapshot::is_well_formed).map(Some),
        Ok(None) => Some(None),
        Err(_) => None,
    };
    state.lists.send_modify(|lists| match snapshot {
        Some(snapshot) => lists.handle_fetched(peer.id(), snapshot),
        None => lists.handle_failed(peer.id(), Instant::now()),
    });
}
